"""Figures of what lies behind the yields: expected short rates, term premia, a model's own."""

from typing import Any

from matplotlib.figure import Figure

from torchdns.errors import InputError
from torchdns.estimation import FitResult
from torchdns.models import Exhibit
from torchdns.report.style import (
    BLUE,
    GREY,
    ORANGE,
    band,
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


def plot_surveys(result: FitResult) -> Figure:
    """Each survey, beside what the model expected of the same yield over the same months."""
    names = list(result.panel.survey_names)
    if not names:
        raise InputError("this result has no surveys; see panel.with_surveys")
    answers, expected = result.sample.frame(result.sample.observations), result.fitted()
    figure, panels = grid(result.sample.name, len(names), 3, 2.6, sharey=True)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(answers[name], "o", color=ORANGE, markersize=2.5, label="survey")
        axes.plot(expected[name], color=BLUE, linewidth=1, label="the model's expectation")
        title(axes, f"{name.replace('@', ', ')} months ahead")
        date_axis(axes, most_ticks=5)
    panels[0].set_ylabel("%")
    shared_legend(figure, panels[0])
    return figure


def plot_exhibit(result: FitResult, exhibit: Exhibit) -> Figure:
    """One of a model's `exhibits`, such as its shadow rate, over the shortest yield."""
    panel, values = result.panel, exhibit.values.detach().cpu()
    (shortest, *_), dates = chosen_labels(panel, None), panel.dates
    figure, (axes,) = grid(result.sample.name, 1, 1, 3.0)
    axes.plot(panel.to_frame()[shortest], color=ORANGE, linewidth=1.8, label=f"{shortest} yield")
    axes.plot(dates, values, color=BLUE, linewidth=1.1, label=exhibit.name)
    if exhibit.std is not None:
        band(axes, dates, values, exhibit.std.detach().cpu())
    for name, level in exhibit.levels.items():
        axes.axhline(level, color=GREY, linestyle="--", linewidth=0.8, label=name)
    axes.set_ylabel("%")
    date_axis(axes)
    shared_legend(figure, axes)
    return figure
