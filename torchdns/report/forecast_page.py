"""The page of a forecast."""

from collections.abc import Mapping
from pathlib import Path

from torchdns.estimation import CurveForecast, FitResult
from torchdns.estimation.results.curve_forecast import telling_rows
from torchdns.files import StrPath
from torchdns.report.forecast_figures import plot_fan
from torchdns.report.html import write_page
from torchdns.report.style import chosen_labels

_MOST_MATURITIES = 8


def write_forecast_report(
    result: FitResult,
    forecast: CurveForecast,
    path: StrPath,
    level: float = 0.9,
    facts: Mapping[str, str] | None = None,
) -> Path:
    """Write the fan charts and the table of one of a result's forecasts, as one file.

    Args:
        result: What was forecast from.
        forecast: From its `forecast_distribution`.
        path: The HTML file.
        level: The coverage of the table's intervals.
        facts: Further lines for the top of the page, by label.
    """
    panel, labels, dates = result.panel, list(forecast.mean.columns), forecast.mean.index
    if labels == result.sample.columns:
        labels = chosen_labels(panel, None, _MOST_MATURITIES)
    table = forecast.to_frame(level).assign(median=forecast.median.to_numpy().ravel())
    table = table.loc[dates[telling_rows(forecast)]]
    own = {
        "Model": type(result.snapshot).__name__,
        "Data": "; ".join(panel.summary().split("\n  ")[1:4]),
        "Horizon": f"{len(dates):,} dates, to {dates[-1]:%Y-%m-%d}",
    }
    return write_page(
        "forecast.html",
        path,
        {"fan": plot_fan(result, forecast, labels)},
        title=f"Forecast of {panel.name}",
        result=result,
        facts={**own, **(facts or {})},
        level=f"{100 * level:g}%",
        last_quotes=panel.to_frame().iloc[-1].dropna().to_dict(),
        tables={label: table.xs(label, level="maturity") for label in labels},
    )
