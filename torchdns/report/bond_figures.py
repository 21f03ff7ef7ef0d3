"""Figures of a fit to bond prices. An error is positive where a bond is cheap."""

import numpy as np
import pandas as pd
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from torchdns.estimation import FitResult
from torchdns.report.style import BLUE, GREY, ORANGE, date_axis, grid, shared_legend, title

_MOST_DOTS = 40_000


def plot_bond_errors(result: FitResult, prices: pd.DataFrame | None = None) -> Figure:
    """Each bond's error through time, along its line of years to run. `prices` is from `price`."""
    quotes = _with_years(result, prices)
    dates = quotes["date"].unique()
    quotes = quotes[quotes["date"].isin(dates[:: -(-len(quotes) // _MOST_DOTS)])]
    limit = max(float(quotes["error_bp"].abs().quantile(0.99)), 0.01)
    figure, (axes,) = grid(result.sample.name, 1, 1, 4.2)
    axes.grid(False)
    axes.set_facecolor("#c9cdd2")
    dots = axes.scatter(
        date2num(quotes["date"]),
        quotes["years"],
        float(np.clip(60_000 / len(quotes), 3, 30)),
        quotes["error_bp"],
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        linewidths=0,
    )
    axes.set_ylabel("years to run")
    date_axis(axes)
    label = "rich  ←  error, basis points  →  cheap"
    figure.colorbar(dots, extend="both", pad=0.01, fraction=0.07, label=label)
    return figure


def plot_bond_curves(result: FitResult, prices: pd.DataFrame | None = None) -> Figure:
    """The bonds' yields, the model's and the errors, on the first, middle and last date."""
    quotes = _with_years(result, prices)
    dates = quotes["date"].unique()
    days = pd.DatetimeIndex(dates[[0, len(dates) // 2, -1]]).unique()
    figure, panels = grid(result.sample.name, 2 * len(days), len(days), 2.4)
    for day, above, below in zip(days, panels, panels[len(days) :], strict=False):
        own = quotes[quotes["date"] == day]
        years, errors = own["years"], own["error_bp"]
        above.plot(years, own["yield"], "o", color=ORANGE, markersize=4, label="quoted")
        above.plot(years, own["yield"] - errors / 100, "+", color=BLUE, label="on the fitted curve")
        title(above, f"{day:%Y-%m-%d}")
        below.axhline(0, color=GREY, linewidth=0.6)
        below.vlines(years, 0, errors, color=np.where(errors > 0, "#b2182b", BLUE))
        below.set_xlabel("years to run")
    panels[0].set_ylabel("yield, %")
    panels[len(days)].set_ylabel("error, basis points")
    shared_legend(figure, panels[0])
    return figure


def rich_and_cheap(prices: pd.DataFrame) -> pd.DataFrame:
    """The last date's bonds, cheapest first, with each one's error beside its own past errors."""
    quotes = prices.dropna(subset="error_bp")
    past = quotes.groupby("bond")["error_bp"].agg(["mean", "std"])
    last = quotes[quotes["date"] == quotes["date"].max()].set_index("bond")
    return last.join(past).sort_values("error_bp", ascending=False)


def _with_years(result: FitResult, prices: pd.DataFrame | None) -> pd.DataFrame:
    quotes = (result.price() if prices is None else prices).dropna(subset="error_bp")
    return quotes.assign(years=(quotes["maturity"] - quotes["date"]).dt.days / 365.25)
