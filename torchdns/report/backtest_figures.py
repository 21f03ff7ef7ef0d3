"""Figures of a backtest."""

import numpy as np
from matplotlib.figure import Figure

from torchdns.evaluation import Backtest
from torchdns.evaluation.scores import with_scores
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
        axes.axhline(1, color=GREY, linewidth=1)
        step = -(-len(labels) // _MOST_TICKS)
        axes.set_xticks(range(0, len(labels), step), labels[::step])
        title(axes, f"{name} over the random walk's")
    shared_legend(figure, panels[0])
    return figure


def plot_gain(tested: Backtest) -> Figure:
    """The squared error and the CRPS saved so far, as shares of the random walk's whole totals."""
    rows = with_scores(tested.forecasts)
    losses = {
        "Squared error": [(rows["actual"] - rows[name]) ** 2 for name in ("mean", "random_walk")],
        "CRPS": [rows["crps"], rows["rival_crps"]],
    }
    figure, panels = grid("", 2, 2, 3.0)
    for axes, (name, (own, naive)) in zip(panels, losses.items(), strict=True):
        whole = naive.groupby([rows["horizon"], rows["maturity"]]).transform("sum")
        shares = rows.assign(gain=100 * (naive - own) / whole.where(whole > 0))
        for horizon, part in shares.groupby("horizon"):
            saved = part.groupby("target")["gain"].sum().cumsum()
            maturities = max(part.dropna(subset="gain")["maturity"].nunique(), 1)
            axes.plot(saved / maturities, linewidth=1.2, label=f"horizon {horizon}")
        axes.axhline(0, color=GREY, linewidth=1)
        axes.set_ylabel("% of the random walk's total")
        title(axes, f"{name} saved")
        date_axis(axes, most_ticks=6)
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
    shared_legend(figure, left)
    return figure
