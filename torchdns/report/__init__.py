"""Figures and the HTML report. Each figure is a function that returns a matplotlib `Figure`."""

from torchdns.report.backtest_figures import (
    plot_calibration,
    plot_comparison,
    plot_gain,
    plot_skill,
)
from torchdns.report.backtest_page import write_backtest_report
from torchdns.report.bond_figures import plot_bond_curves, plot_bond_errors
from torchdns.report.data_figures import plot_autocorrelations, plot_scree, plot_surface
from torchdns.report.fit_figures import (
    plot_factors,
    plot_fit,
    plot_loadings,
    plot_residuals,
    plot_study,
    plot_trace,
    training_figures,
)
from torchdns.report.forecast_figures import plot_densities, plot_fan
from torchdns.report.forecast_page import write_forecast_report
from torchdns.report.page import write_report
from torchdns.report.premium_figures import plot_exhibit, plot_surveys, plot_term_premium
from torchdns.report.risk_figures import plot_cash_flows, plot_gains, plot_key_rates, plot_scenarios
from torchdns.report.risk_page import write_risk_report

__all__ = [
    "plot_autocorrelations",
    "plot_bond_curves",
    "plot_bond_errors",
    "plot_calibration",
    "plot_cash_flows",
    "plot_comparison",
    "plot_densities",
    "plot_exhibit",
    "plot_factors",
    "plot_fan",
    "plot_fit",
    "plot_gain",
    "plot_gains",
    "plot_key_rates",
    "plot_loadings",
    "plot_residuals",
    "plot_scenarios",
    "plot_scree",
    "plot_skill",
    "plot_study",
    "plot_surface",
    "plot_surveys",
    "plot_term_premium",
    "plot_trace",
    "training_figures",
    "write_backtest_report",
    "write_forecast_report",
    "write_report",
    "write_risk_report",
]
