"""The report of a fit."""

from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from torchdns.estimation import FitResult
from torchdns.estimation.results.forecasts import STANDARD_HORIZON, held
from torchdns.estimation.results.result import Kind
from torchdns.estimation.results.summary import facts, footnotes
from torchdns.evaluation import describe, diagnose
from torchdns.files import StrPath
from torchdns.kalman.module import has_own_measurement
from torchdns.models import YieldCurveModel
from torchdns.report.bond_figures import plot_bond_curves, plot_bond_errors, rich_and_cheap
from torchdns.report.data_figures import plot_autocorrelations, plot_scree, plot_surface
from torchdns.report.fit_figures import (
    plot_factors,
    plot_fit,
    plot_loadings,
    plot_residuals,
    plot_trace,
)
from torchdns.report.forecast_figures import plot_densities, plot_fan
from torchdns.report.html import write_page
from torchdns.report.premium_figures import plot_exhibit, plot_surveys, plot_term_premium
from torchdns.report.style import chosen_labels

_MOST_FORECAST_COLUMNS = 10
_Section = tuple[dict[str, Figure | None], pd.DataFrame]


def write_report(result: FitResult, path: StrPath, title: str | None = None) -> Path:
    """Write the report of a fit to a panel. It needs no network and no other file."""
    panel, model, bonds = result.panel, result.snapshot, result.sample.bonds
    future, curved = held(result.sample), len(panel.labels) > 1
    forecast = result.forecast_distribution(STANDARD_HORIZON, covariates=future)
    has_curve = isinstance(model, YieldCurveModel)
    exact, is_whole = (
        has_curve and model.noise_persists,
        has_curve and not has_own_measurement(model),
    )
    has_premia = is_whole and not model._why_no_premia()
    with torch.no_grad():
        smoothed = model.smooth(result.sample.observations, **result.sample.inputs)
        exhibits = model.exhibits(smoothed) if has_curve else []
    figures = {
        "fan": plot_fan(result, forecast),
        "densities": plot_densities(
            result, result.simulate(STANDARD_HORIZON, 20_000, seed=0, covariates=future)
        ),
        "factors": plot_factors(result),
        "loadings": plot_loadings(result) if is_whole else None,
        **{f"exhibit {own.name}": plot_exhibit(result, own) for own in exhibits},
        "premia": plot_term_premium(result) if has_premia else None,
        "surveys": plot_surveys(result) if panel.survey_names else None,
        "trace": plot_trace(result) if len(result.trace) > 1 else None,
        "surface": plot_surface(panel) if curved else None,
    }
    of_the_fit, errors = _fit_to_yields(result, exact) if bonds is None else _fit_to_bonds(result)
    shown = panel.labels
    if len(shown) > _MOST_FORECAST_COLUMNS:
        shown = chosen_labels(panel, None, _MOST_FORECAST_COLUMNS)
    parameters, described = result.inference(), describe(panel)
    return write_page(
        "fit.html",
        path,
        figures | of_the_fit,
        title=title or f"{type(model).__name__} on {panel.name}",
        result=result,
        captions=model.captions if has_curve else {},
        exhibits=exhibits,
        facts=facts(result._record()),
        account=(bonds or panel).summary().split("\n  ")[1:],
        forecast=forecast.mean[shown],
        forecast_std=forecast.std[shown],
        covariates_held=future is not None,
        noise_persists=exact,
        parameters=parameters,
        parameter_notes=footnotes(parameters, result.error_source()),
        errors=errors,
        of_bonds=bonds is not None,
        statistics=described.statistics,
        definitions=described.factor_definitions["definition"].to_dict(),
    )


def _fit_to_yields(result: FitResult, noise_persists: bool) -> _Section:
    kind: Kind = "one-step" if noise_persists else "smoothed"
    panel = result.panel
    return {
        "fit": plot_fit(result, kind=kind),
        "residuals": plot_residuals(result, kind),
        "scree": plot_scree(panel) if len(panel.labels) > 1 else None,
        "autocorrelations": plot_autocorrelations(panel),
    }, diagnose(result).loc[panel.labels]


def _fit_to_bonds(result: FitResult) -> _Section:
    prices = result.price()
    return {
        "bond errors": plot_bond_errors(result, prices),
        "bond curves": plot_bond_curves(result, prices),
    }, rich_and_cheap(prices)
