"""The page of a backtest."""

from collections.abc import Mapping
from pathlib import Path

from torchdns.evaluation import Backtest
from torchdns.files import StrPath
from torchdns.report.backtest_figures import plot_calibration, plot_gain, plot_skill
from torchdns.report.html import write_page


def write_backtest_report(
    tested: Backtest,
    path: StrPath,
    title: str = "Backtest",
    facts: Mapping[str, str] | None = None,
) -> Path:
    """Write a backtest's skill, gain and calibration as one file, headed by any `facts`."""
    origins, fits = tested.forecasts["origin"], tested.refits
    protocol = {
        "Origins": f"{origins.nunique()}, {origins.min():%Y-%m-%d} to {origins.max():%Y-%m-%d}",
        "Fits": str(len(fits) or "none: the forecaster was used as it is"),
    }
    figures = {
        "skill": plot_skill(tested),
        "gain": plot_gain(tested),
        "calibration": plot_calibration(tested),
    }
    return write_page(
        "backtest.html",
        path,
        figures,
        title=title,
        facts={**(facts or {}), **protocol},
        failed=int((~fits["converged"]).sum()),
        averages=tested.averages,
        notes=tested.notes,
        by_horizon={key: part.droplevel(0) for key, part in tested.scores.groupby("horizon")},
    )
