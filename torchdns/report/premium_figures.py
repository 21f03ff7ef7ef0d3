"""Figures of what lies behind the yields: expected short rates, term premia, the shadow rate."""

from typing import Any

import torch
from matplotlib.figure import Figure

from torchdns.errors import InputError
from torchdns.estimation import FitResult
from torchdns.models import ShadowRateNelsonSiegel
from torchdns.report.style import (
    BLUE,
    GREY,
    ORANGE,
    chosen_labels,
    date_axis,
    grid,
    shared_legend,
    title,
)


def plot_term_premium(result: FitResult, maturities: Any = None) -> Figure:
    """Zero yields, split into the short rate expected over their life and a term premium."""
    if maturities is None:
        labels = chosen_labels(result.panel, None, 3)
        maturities = labels[1:] or labels
    yields, expected = result.curves(maturities), result.expected_short_rate(maturities)
    figure, panels = grid(result.sample.name, yields.shape[1], 2, 2.8, sharey=True)
    for axes, label in zip(panels, yields, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(yields[label], color=GREY, linewidth=1.1, label="zero yield")
        axes.plot(expected[label], color=BLUE, linewidth=1.1, label="expected short rate")
        axes.plot((yields - expected)[label], color=ORANGE, linewidth=1.4, label="term premium")
        axes.set_ylabel("%")
        title(axes, str(label))
        date_axis(axes, most_ticks=6)
    shared_legend(figure, panels[0])
    return figure


@torch.no_grad()
def plot_shadow_rate(result: FitResult) -> Figure:
    """The smoothed shadow rate with its 95% band, the bound, and the shortest yield."""
    model, panel = result.snapshot, result.panel
    if not isinstance(model, ShadowRateNelsonSiegel):
        raise InputError(f"{type(model).__name__} has no shadow rate; fit ShadowRateNelsonSiegel")
    smoothed = model.smooth(result.sample.observations, **result.sample.inputs)
    rate = model.shadow_rate(smoothed.means).cpu()
    band = 1.96 * smoothed.covariances[:, :2, :2].sum((1, 2)).clamp_min(0).sqrt().cpu()
    (shortest, *_), dates = chosen_labels(panel, None), panel.dates
    figure, (axes,) = grid(result.sample.name, 1, 1, 3.0)
    axes.plot(panel.to_frame()[shortest], color=ORANGE, linewidth=1.8, label=f"{shortest} yield")
    axes.plot(dates, rate, color=BLUE, linewidth=1.1, label="shadow rate")
    axes.fill_between(
        dates, rate - band, rate + band, color=BLUE, alpha=0.25, linewidth=0, label="95% band"
    )
    axes.axhline(float(model.lower_bound), color=GREY, linestyle="--", linewidth=0.8, label="bound")
    axes.set_ylabel("%")
    date_axis(axes)
    shared_legend(figure, axes)
    return figure
