"""Figures of a backtest, and of several side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdns.evaluation import Backtest
from torchdns.evaluation.common_forecasts import common_forecasts
from torchdns.evaluation.comparison import named
from torchdns.evaluation.scores import relative_losses, score_forecasts, with_scores
from torchdns.report.style import GREY, date_axis, grid, shared_legend, title

_MOST_TICKS = 10


def plot_skill(tested: Backtest) -> Figure:
    """RMSE and CRPS over the random walk's, by maturity and horizon. Below 1 is a win."""
    labels = list(tested.forecasts["maturity"].unique())
    figure, panels = grid("", 2, 2, 3.0, sharey=True)
    for axes, name in zip(panels, ("RMSE", "CRPS"), strict=True):
        for horizon, ratios in tested.scores[f"{name.lower()}_ratio"].groupby("horizon"):
            values = ratios.droplevel("horizon").reindex(labels).to_numpy()
            axes.plot(values, marker="o", markersize=3.5, label=f"horizon {horizon}")
        _ratio_axes(axes, labels)
        title(axes, f"{name} over the random walk's")
        if tested.scores[f"{name.lower()}_ratio"].isna().all():
            _say_missing(axes, name)
    shared_legend(figure, panels[0])
    return figure


def plot_gain(tested: Backtest) -> Figure:
    """The squared error and the CRPS saved so far, as shares of the random walk's whole totals."""
    rows = with_scores(tested.forecasts)
    figure, panels = grid("", 2, 2, 3.0)
    for axes, loss in zip(panels, ("squared error", "CRPS"), strict=True):
        for horizon, part in rows.groupby("horizon"):
            axes.plot(_saved(part, loss), linewidth=1.2, label=f"horizon {horizon}")
        _gain_axes(axes)
        title(axes, f"{loss[0].upper()}{loss[1:]} saved")
    if rows["crps"].isna().all():
        _say_missing(panels[1], "CRPS")
    shared_legend(figure, panels[0])
    return figure


def plot_calibration(tested: Backtest) -> Figure:
    """How often central intervals held, and where in its forecast's law each outcome fell."""
    levels, edges = np.linspace(0, 1, 51), np.linspace(0, 1, 11)
    figure, (left, right) = grid("", 2, 2, 3.0)
    for horizon, pit in (
        with_scores(tested.forecasts).dropna(subset="pit").groupby("horizon")["pit"]
    ):
        needed = np.sort(np.abs(2 * pit.to_numpy() - 1))
        held = np.searchsorted(needed, levels, side="right") / len(needed)
        left.plot(100 * levels, 100 * held, linewidth=1.2, label=f"horizon {horizon}")
        right.stairs(100 * np.histogram(pit, edges)[0] / len(pit), 100 * edges, baseline=None)
    left.plot([0, 100], [0, 100], color=GREY, linewidth=1, linestyle="--")
    left.set(xlabel="interval, %", ylabel="outcomes inside, %")
    title(left, "Coverage")
    right.axhline(10, color=GREY, linewidth=1, linestyle="--")
    right.set(xlabel="the outcome's percentile in its forecast", ylabel="outcomes, %")
    right.set_ylim(bottom=0)
    title(right, "Where outcomes fell")
    if left.get_legend_handles_labels()[0]:
        shared_legend(figure, left)
    else:
        _say_missing(left, "calibration")
        _say_missing(right, "calibration")
    return figure


def plot_comparison(backtests: Mapping[str, Backtest] | Sequence[Backtest]) -> Figure:
    """Backtests on their common forecasts: skill by maturity and gain over time, by horizon.

    It shows the CRPS, or squared errors if any of them has no CRPS.
    """
    tables = common_forecasts(named(backtests))
    scored = {name: with_scores(table) for name, table in tables.items()}
    has_crps = all(rows["crps"].notna().any() for rows in scored.values())
    loss, measure = ("CRPS", "CRPS") if has_crps else ("squared error", "RMSE")
    first = next(iter(tables.values()))
    labels, horizons = list(first["maturity"].unique()), sorted(first["horizon"].unique())
    figure, panels = grid("", 2 * len(horizons), 2, 2.5)
    by_horizon = list(zip(horizons, panels[::2], panels[1::2], strict=True))
    for name, rows in scored.items():
        ratios = score_forecasts(tables[name])[f"{measure.lower()}_ratio"]
        for horizon, left, right in by_horizon:
            left.plot(ratios.loc[horizon].reindex(labels).to_numpy(), marker="o", markersize=3.5)
            right.plot(_saved(rows[rows["horizon"] == horizon], loss), linewidth=1.2)
    lines = panels[0].get_lines()
    for horizon, left, right in by_horizon:
        _ratio_axes(left, labels)
        title(left, f"Horizon {horizon}: {measure} over the random walk's")
        _gain_axes(right)
        title(right, f"Horizon {horizon}: {loss} saved")
    legend = figure.legend(
        lines, ["name"] * len(lines), loc="upper left", ncols=len(lines), frameon=False, fontsize=9
    )
    # Set afterwards, since a legend drops a name that begins with "_", and reads "$" as maths.
    for text, name in zip(legend.get_texts(), tables, strict=True):
        text.set(text=str(name), parse_math=False)
    return figure


def _saved(rows: pd.DataFrame, loss: str) -> pd.Series:
    """By target, the percentage of the random walk's whole loss at one horizon saved so far."""
    forecaster, walk = relative_losses(rows, loss)
    gains = 100 * (walk - forecaster) / (walk.sum() or np.nan)
    return gains.groupby(rows["target"]).sum(min_count=1).cumsum().ffill()


def _ratio_axes(axes: Axes, labels: list[str]) -> None:
    axes.axhline(1, color=GREY, linewidth=1)
    step = -(-len(labels) // _MOST_TICKS)
    axes.set_xticks(range(0, len(labels), step), labels[::step])


def _gain_axes(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=1)
    axes.set_ylabel("% of the random walk's total")
    date_axis(axes, most_ticks=6)


def _say_missing(axes: Axes, what: str) -> None:
    axes.set_axis_off()
    for line in axes.get_lines():
        line.set_visible(False)
    message = f"These forecasts have no {what}."
    axes.text(0.5, 0.6, message, transform=axes.transAxes, ha="center", color=GREY)
