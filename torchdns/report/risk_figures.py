"""Figures of a book's risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter

from torchdns.data.labels import months_of
from torchdns.estimation import Risk
from torchdns.report.style import BLUE, GREY, ORANGE, grid, shared_legend, title


def plot_cash_flows(risk: Risk) -> Figure:
    """What comes in and goes out in each year ahead; for a short book, in each month."""
    table = risk.to_frame()
    unit, span = ("years", 12) if table["months"].max() > 24 else ("months", 1)
    periods = np.ceil(table["months"] / span).clip(1)
    figure, (axes,) = grid("", 1, 1, 2.6)
    for name, colour, own in (
        ("in", BLUE, table["amount"].clip(0)),
        ("out", ORANGE, table["amount"].clip(None, 0)),
    ):
        if own.any():
            sums = own.groupby(periods).sum()
            axes.bar(sums.index, sums, color=colour, label=name)
    axes.set_xlabel(f"{unit} ahead")
    _amounts(axes.yaxis)
    shared_legend(figure, axes)
    return figure


def plot_key_rates(risk: Risk) -> Figure:
    """The loss if one zero yield rises a basis point."""
    figure, (axes,) = grid("", 1, 1, 2.4)
    # A phone shows the left of a picture first, so that begins where the risk does.
    rates = risk.key_rates[risk.key_rates.abs().cummax() >= 0.005 * risk.key_rates.abs().max()]
    places = np.arange(len(rates))
    axes.bar(places, rates, color=np.where(rates > 0, BLUE, ORANGE))
    step = -(-len(rates) // 16)
    axes.set_xticks(places[::step], rates.index[::step])
    axes.grid(axis="x", visible=False)
    _amounts(axes.yaxis)
    title(axes, "Loss for a rise of a basis point")
    return figure


def plot_gains(risk: Risk) -> Figure:
    """The paths' gains and losses, with the value at risk and the expected shortfall."""
    figure, (axes,) = grid("", 1, 1, 2.6)
    # A heavy tail's few paths would squeeze all the others into one bar.
    low, high = np.quantile(-risk.losses, [0.001, 0.999])
    span = min(low, -1.1 * risk.expected_shortfall), high
    axes.hist(-risk.losses, 90, range=span, color=BLUE, alpha=0.6)
    axes.axvline(-risk.value_at_risk, color=ORANGE, label=f"{100 * risk.level:g}% value at risk")
    axes.axvline(-risk.expected_shortfall, color=ORANGE, linestyle="--", label="expected shortfall")
    axes.set(xlabel="gain; a loss is to the left", yticks=[])
    _amounts(axes.xaxis)
    shared_legend(figure, axes)
    return figure


def plot_scenarios(risk: Risk, scenarios: pd.DataFrame) -> Figure:
    """Each scenario's shift of the zero curve, and the book's loss under it."""
    figure, (left, right) = grid("", 2, 2, 2.8)
    years, losses = [months_of(own) / 12 for own in scenarios.index], risk.losses_under(scenarios)
    for place, (name, shifts) in enumerate(scenarios.items()):
        (line,) = left.plot(years, 100 * shifts, label=name)
        right.bar(place, losses.iloc[place], color=line.get_color())
    left.set(xlabel="maturity, years", ylabel="basis points")
    right.set_xticks([])
    right.axhline(0, color=GREY, linewidth=0.6)
    _amounts(right.yaxis)
    title(left, "Shift of the zero curve")
    title(right, "Loss")
    shared_legend(figure, left)
    return figure


def _amounts(axis: Any) -> None:
    """Millions as 2M, since an exponent in a corner is easily missed."""
    large = EngFormatter(sep="")
    axis.set_major_formatter(
        FuncFormatter(
            lambda own, _: large(own).replace("G", "bn") if abs(own) >= 1000 else f"{own:z.4g}"
        )
    )
