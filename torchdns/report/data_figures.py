"""Figures of a panel alone."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdns.data import YieldPanel
from torchdns.evaluation import describe
from torchdns.report.style import BLUE, blank, chosen_labels, grid, title

_MOST_DATES, _MOST_MATURITIES = 240, 30


def plot_surface(panel: YieldPanel) -> Figure:
    """Yields over dates and maturities. A long panel is thinned, and inner gaps are bridged."""
    frame = panel.to_frame().set_axis(panel.maturities.numpy() / 12, axis=1)
    frame = frame.iloc[:: -(-len(frame) // _MOST_DATES), :: -(-frame.shape[1] // _MOST_MATURITIES)]
    frame = frame.interpolate("index", axis=1, limit_area="inside")
    dates = panel.dates[:: -(-len(panel) // _MOST_DATES)]
    years, maturities = np.meshgrid(
        dates.year + (dates.day_of_year - 1) / 365.25, frame.columns, indexing="ij"
    )
    figure = blank(panel.name, 5.2)
    axes: Any = figure.add_axes((0, 0.05, 1, 0.95), projection="3d")
    if min(frame.shape) > 1:
        axes.plot_surface(
            years,
            maturities,
            frame.to_numpy(),
            cmap="viridis",
            rstride=1,
            cstride=1,
            linewidth=0,
            antialiased=False,
        )
    else:
        axes.plot(years.ravel(), maturities.ravel(), frame.to_numpy().ravel(), color=BLUE)
    axes.set(ylabel="maturity, years", zlabel="yield, %")
    axes.xaxis.get_major_formatter().set_useOffset(False)
    axes.set_box_aspect((2.6, 1.2, 0.9), zoom=1.3)
    axes.view_init(elev=24, azim=-66)
    axes.tick_params(labelsize=9)
    for artist in (*axes.collections, *axes.lines):
        artist.set_clip_on(False)
    return figure


def plot_scree(panel: YieldPanel) -> Figure:
    """The variance that the principal components explain, and the first three's loadings."""
    described = describe(panel)
    explained = described.explained.iloc[:6]
    figure, (left, right) = grid(panel.name, 2, 2, 2.9)
    left.bar_label(left.bar(explained.index, explained, color=BLUE), fmt="%.2f", fontsize=9)
    left.set(ylabel="% of variance", ylim=(0, 110))
    left.grid(axis="x", visible=False)
    title(left, "Variance explained")
    years = panel.select(maturities=list(described.components.index)).maturities / 12
    for name, loadings in described.components.iloc[:, :3].items():
        right.plot(years, loadings, marker="o", markersize=3, label=name)
    right.set_xlabel("maturity, years")
    title(right, "Loadings")
    if len(explained):
        right.legend(frameon=False, fontsize=9)
    return figure


def plot_autocorrelations(panel: YieldPanel, maturities: Any = None) -> Figure:
    """Autocorrelations of some maturities, and of the empirical factors."""
    described = describe(panel)
    groups: dict[str, list[Any]] = {
        "Yields": chosen_labels(panel, maturities),
        "Empirical factors": list(described.empirical_factors),
    }
    groups = {name: members for name, members in groups.items() if members}
    figure, panels = grid(panel.name, len(groups), 2, 2.9, sharey=True)
    for axes, (name, members) in zip(panels, groups.items(), strict=True):
        for member in members:
            axes.plot(described.autocorrelations[member], label=member)
        axes.set_xlabel(f"lag, {'date' if panel.frequency == 'irregular' else panel.frequency}s")
        axes.legend(frameon=False, fontsize=9)
        title(axes, name)
    panels[0].set_ylabel("autocorrelation")
    return figure
