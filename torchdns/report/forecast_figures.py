"""Figures of the future."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchdns.estimation import CurveForecast, FitResult, Simulation
from torchdns.estimation.results.forecasts import STANDARD_HORIZON
from torchdns.report.style import BLUE, GREY, chosen_labels, date_axis, grid, shared_legend, title

_LEVELS = (0.9, 0.5)


def plot_fan(
    result: FitResult, forecast: CurveForecast | None = None, maturities: Any = None
) -> Figure:
    """Recent yields, and a forecast with its 50% and 90% intervals; by default of 12 dates."""
    forecast = forecast or result.forecast_distribution(STANDARD_HORIZON)
    is_its_own = isinstance(maturities, list) and set(maturities) <= set(forecast.mean)
    labels = maturities if is_its_own else chosen_labels(result.panel, maturities)
    # A long forecast gets half of the picture.
    horizon, median = len(forecast.mean), forecast.median
    past = result.panel.to_frame().iloc[-max(min(4 * horizon, 48), horizon, 24) :]
    bands = [forecast.interval(level) for level in _LEVELS]
    figure, panels = grid(result.sample.name, len(labels), 2, 2.3, sharex=True, sharey=True)
    for axes, label in zip(panels, labels, strict=True):
        if label in past:
            axes.plot(past[label], color=GREY, linewidth=1.2, label="observed")
        axes.plot(forecast.mean[label], color=BLUE, linewidth=1.5, label="forecast")
        if not np.allclose(median, forecast.mean, rtol=0, atol=0.01):
            axes.plot(median[label], color=BLUE, linewidth=1, linestyle="--", label="median")
        for shade, (level, (lower, upper)) in enumerate(zip(_LEVELS, bands, strict=True), start=1):
            axes.fill_between(
                lower.index,
                lower[label],
                upper[label],
                color=BLUE,
                alpha=0.15 * shade,
                linewidth=0,
                label=f"{level:.0%}",
            )
        axes.set_ylabel("%")
        title(axes, label)
        date_axis(axes)
    shared_legend(figure, panels[0])
    return figure


def plot_densities(
    result: FitResult, simulation: Simulation | None = None, maturities: Any = None
) -> Figure:
    """Histograms of simulated yields at the first, middle and last horizon; by default of 12."""
    simulation = simulation or result.simulate(STANDARD_HORIZON, 20_000, seed=0)
    labels, horizon = chosen_labels(result.panel, maturities), len(simulation.index)
    figure, panels = grid(result.sample.name, len(labels), 2, 2.1, sharex=True)
    for axes, label in zip(panels, labels, strict=True):
        for step in sorted({1, -(-horizon // 2), horizon}):
            values = simulation.yields[:, step - 1, simulation.columns.index(label)].numpy(
                force=True
            )
            axes.hist(
                values,
                50,
                # A heavy tail's few paths would squeeze all the others into one bar.
                range=tuple(np.quantile(values, [0.002, 0.998])),
                density=True,
                histtype="stepfilled",
                alpha=0.45,
                label=f"{simulation.index[step - 1]:%Y-%m-%d}",
            )
        axes.set(yticks=[], ylabel="density")
        title(axes, label)
    for axes in panels[-2:]:
        axes.set_xlabel("yield, %")
    shared_legend(figure, panels[0])
    return figure
