"""The figures' common look. Pyplot is not used, so no window opens and no setting changes."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from torchdns.data import YieldPanel

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#55606b"
WIDTH = 9.6
# Around the panels, in inches.
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.75, 0.2, 0.55, 0.65
_BENCHMARKS = ("10Y", "2Y", "30Y", "5Y", "3M", "1Y", "20Y", "7Y", "3Y", "6M")


def blank(source: str, height: float) -> Figure:
    """A figure that names its data in a corner, where the font can spell the name."""
    figure = Figure(figsize=(WIDTH, height))
    if all(ord(letter) < 0x250 for letter in source):
        figure.supxlabel(
            source[:120], x=0.995, ha="right", fontsize=8, color=GREY, parse_math=False
        )
    return figure


def grid(
    source: str, count: int, columns: int, height: float, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """`count` panels in rows of `columns`, each row `height` inches tall.

    The margins are fixed, since measuring the labels would take longer than drawing the figure.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    tall = rows * height + 0.75
    across = 0.45 if shared.get("sharey") else _LEFT
    down = 0.35 if shared.get("sharex") else 0.62
    margins = {
        "left": _LEFT / WIDTH,
        "right": 1 - _RIGHT / WIDTH,
        "top": 1 - _TOP / tall,
        "bottom": _BOTTOM / tall,
        "wspace": across * columns / (WIDTH - _LEFT - _RIGHT - across * (columns - 1)),
        "hspace": down * rows / (tall - _TOP - _BOTTOM - down * (rows - 1)),
    }
    figure = blank(source, tall)
    panels: list[Axes] = list(
        figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins, **shared).ravel()
    )
    for spare in panels[count:]:
        spare.remove()
    for axes in panels[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.6)
        axes.tick_params(labelsize=9)
    return figure, panels[:count]


def title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", y=1, fontsize=10, fontweight="bold", parse_math=False)


def date_axis(axes: Axes, most_ticks: int = 8) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def band(axes: Axes, dates: Any, centre: Any, std: Any) -> None:
    lower, upper = centre - 1.96 * std, centre + 1.96 * std
    axes.fill_between(dates, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% band")


def shared_legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    # On the left, which is what a phone shows first.
    figure.legend(handles, labels, loc="upper left", ncols=len(labels), frameon=False, fontsize=9)


def chosen_labels(panel: YieldPanel, maturities: Any, count: int = 4) -> list[str]:
    """The labels asked for; or the shortest and the best-known of those quoted of late."""
    if maturities is not None:
        return panel.select(maturities=maturities).labels
    quoted = panel.to_frame().count()
    recent = panel.to_frame().iloc[-12:].count() > 0
    labels = list(quoted.index[recent & (quoted >= quoted.max() / 2)]) or panel.labels
    known = [label for label in _BENCHMARKS if label in labels]
    chosen = list(dict.fromkeys([*known[:1], labels[0], *known, *reversed(labels)]))[:count]
    return [label for label in labels if label in chosen]
