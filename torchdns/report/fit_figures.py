"""Figures of a fitted model."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdns.data import YieldPanel
from torchdns.errors import InputError
from torchdns.estimation import FitResult
from torchdns.estimation.results.forecasts import curve_model
from torchdns.estimation.results.measured import require_whole_curve
from torchdns.estimation.results.result import Kind
from torchdns.models import YieldCurveModel
from torchdns.report.bond_figures import plot_bond_curves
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


@torch.no_grad()
def plot_loadings(result: FitResult) -> Figure:
    """How each factor moves the curve. Dots mark the data's maturities."""
    model, own = curve_model(result.snapshot, None)
    require_whole_curve(model, "loadings")
    months = torch.linspace(0, float(own.max()), 300).to(own)
    smooth, dots = (model.curve(at).loadings.cpu() for at in (months, own))
    figure, (axes,) = grid(result.sample.name, 1, 1, 2.9)
    for factor, name in enumerate(model.factor_names):
        if smooth[:, factor].any():
            (line,) = axes.plot(months.cpu() / 12, smooth[:, factor], label=name)
            axes.plot(own.cpu() / 12, dots[:, factor], "o", markersize=3.5, color=line.get_color())
    axes.set(xlabel="maturity, years", ylabel="loading")
    shared_legend(figure, axes)
    return figure


def plot_factors(result: FitResult) -> Figure:
    """Smoothed factors with 95% bands, beside each date's own least-squares (two-step) fit."""
    model, dates = result.snapshot, result.panel.dates
    factors, stds, is_two_step = result.factors(), result.factor_std(), result.method == "two-step"
    own_fits = np.empty((len(dates), 0))
    if isinstance(model, YieldCurveModel) and not is_two_step and result.sample.bonds is None:
        own_fits = model._own_fits(result.panel.yields.numpy())
    figure, panels = grid(result.sample.name, factors.shape[1], 1, 1.7, sharex=True)
    for position, axes in enumerate(panels):
        centre, std = factors.iloc[:, position], stds.iloc[:, position]
        if position < own_fits.shape[1]:
            axes.plot(dates, own_fits[:, position], color=ORANGE, linewidth=0.8, label="two-step")
        label = "two-step" if is_two_step else "smoothed"
        axes.plot(dates, centre, color=BLUE, linewidth=1.1, label=label)
        if std.notna().any():
            band(axes, dates, centre, std)
        title(axes, str(centre.name))
        axes.set_ylabel("" if centre.name in result.panel.covariate_names else "%")
        date_axis(axes)
    shared_legend(figure, panels[0])
    return figure


def plot_fit(result: FitResult, maturities: Any = None, kind: Kind = "smoothed") -> Figure:
    """Observed and fitted yields over time, and whole curves on an early, middle and last date."""
    panel, fitted = _yields_of(result), result.fitted(kind)
    if kind == "one-step":
        # Nothing comes before the first date to forecast it from.
        fitted.iloc[0] = np.nan
    observed, with_curves = panel.to_frame(), maturities is None and len(panel.labels) > 2
    labels, quoted = chosen_labels(panel, maturities, 3), observed.dropna(how="all").index
    days: Any = quoted[[1 % len(quoted), len(quoted) // 2, -1]].unique() if with_curves else []
    figure, panels = grid(panel.name, len(labels) + len(days), 3 if with_curves else 2, 2.4)
    for axes, label in zip(panels, labels, strict=False):
        axes.plot(observed[label], color=ORANGE, linewidth=1.8, label="observed")
        axes.plot(
            fitted[label],
            color=BLUE,
            linewidth=0.8,
            label=kind if result.method != "two-step" else "fitted",
        )
        axes.set_ylabel("%")
        title(axes, label)
        date_axis(axes, most_ticks=5)
    for axes, day in zip(panels[len(labels) :], days, strict=True):
        axes.plot(panel.maturities / 12, observed.loc[day], "o", color=ORANGE, markersize=4)
        axes.plot(panel.maturities / 12, fitted.loc[day, panel.labels], color=BLUE, linewidth=1.1)
        axes.set(xlabel="maturity, years", ylabel="%")
        title(axes, f"{day:%Y-%m-%d}")
    shared_legend(figure, panels[0])
    return figure


def plot_residuals(result: FitResult, kind: Kind = "smoothed") -> Figure:
    """Observed less fitted, by date and maturity. Grey is a gap."""
    panel = _yields_of(result)
    residuals = 100 * result.residuals(kind)[panel.labels].to_numpy().T
    # An exact fit leaves rounding error, which should not be painted as a pattern.
    limit = max(float(np.nanquantile(np.abs(residuals), 0.99)), 0.01)
    figure, (axes,) = grid(panel.name, 1, 1, 3.2)
    axes.grid(False)
    axes.set_facecolor("#c9cdd2")
    rows = np.arange(len(panel.labels))
    days = date2num(panel.dates)
    edges = np.append(days, days[-1] + 365.25 * panel.dt), np.append(rows, len(rows)) - 0.5
    mesh = axes.pcolormesh(*edges, residuals, cmap="RdBu_r", vmin=-limit, vmax=limit)
    step = -(-len(rows) // 17)
    axes.set_yticks(rows[::step], panel.labels[::step])
    date_axis(axes)
    name = "one-step error" if kind == "one-step" else "residual"
    figure.colorbar(mesh, extend="both", pad=0.01, fraction=0.07, label=f"{name}, basis points")
    return figure


def plot_trace(result: FitResult) -> Figure:
    """The log-likelihood by iteration, and how far each iteration was below the best."""
    trace, sampled = result.trace, result.method == "gibbs"
    figure, panels = grid(result.sample.name, 1 if sampled else 2, 2, 2.5)
    # The first sweeps climb from scattered starts, and would flatten the rest.
    shown = trace.iloc[result.details["warmup"] // 10 :] if sampled else trace
    panels[0].plot(shown, color=BLUE, linewidth=0.5 if sampled else 1.3)
    panels[0].ticklabel_format(axis="y", useOffset=False, style="plain")
    title(panels[0], "Log-likelihood, mean over chains" if sampled else "Log-likelihood")
    if sampled:
        panels[0].axvline(
            result.details["warmup"], color=GREY, linestyle="--", label="end of warm-up"
        )
        shared_legend(figure, panels[0])
    else:
        gap = (trace.max() - trace).where(lambda values: values > 0)
        panels[1].plot(gap, color=BLUE, marker="." if len(gap) < 100 else None)
        panels[1].set_yscale("log" if gap.notna().any() else "linear")
        title(panels[1], "Distance below the best")
    for axes in panels:
        axes.set_xlabel("sweep" if sampled else "iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=7))
    return figure


def plot_study(study: pd.DataFrame) -> Figure:
    """Box plots of `simulation_study`'s table, by estimator."""
    measures = {
        "parameter_error": "Squared parameter error",
        "factor_rmse": "Factor RMSE",
        "log_likelihood": "Log-likelihood, less the truth's",
        "seconds": "Seconds",
    }
    groups = study.groupby("estimator", sort=False)
    figure, panels = grid("simulated panels", len(measures), 2, 2.8, sharey=True)
    for axes, (column, name) in zip(panels, measures.items(), strict=True):
        axes.boxplot(
            [group[column] for _, group in groups],
            orientation="horizontal",
            medianprops={"color": ORANGE},
        )
        axes.set_xscale("log" if column in ("parameter_error", "seconds") else "linear")
        title(axes, name)
    panels[0].set_yticks(range(1, len(groups) + 1), [str(name) for name, _ in groups])
    panels[0].invert_yaxis()
    # The estimators' names may be of any length.
    figure.set_layout_engine("constrained")
    return figure


def training_figures(result: FitResult) -> dict[str, Figure]:
    """The factors and the fit, for `FigureLogger`."""
    fit = plot_fit(result) if result.sample.bonds is None else plot_bond_curves(result)
    return {"factors": plot_factors(result), "fit": fit}


def _yields_of(result: FitResult) -> YieldPanel:
    if result.sample.bonds is not None:
        raise InputError("this is a fit to bonds; use plot_bond_curves or plot_bond_errors")
    return result.panel
