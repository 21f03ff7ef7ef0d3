"""Forecast from yield files, by the adaptive model; or from a run folder, without refitting."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.parsing import ITEMS, items
from torchdns.cli.runs import saved_run
from torchdns.cli.tables import check_second_file, show
from torchdns.errors import InputError
from torchdns.files import write_csv

if TYPE_CHECKING:
    from torchdns.estimation import CurveForecast, FitResult

_MOST_COLUMNS = 14
# In percent: medians are shown once they are this far from a mean.
_SKEWED = 0.01


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.add_argument("--maturities", type=ITEMS, help="Any maturities, such as 3M,4Y,10Y.")
    parser.add_argument("--coverage", type=float, default=0.9, help="Of the intervals.")
    parser.add_argument(
        "--given", type=ITEMS, help="A scenario: 3M@12=2.0, 3M@1Y=2.0 or 3M@2025-06=2.0."
    )
    parser.add_argument(
        "--report", type=str | None, help="Write the fan charts and the table to this HTML file."
    )


def run(options: Namespace, parser: ArgumentParser) -> None:
    if not 0 < options.coverage < 1:
        raise InputError(
            f"--coverage must lie between 0 and 1, such as 0.9; got {options.coverage:g}"
        )
    check_second_file(options, "report")
    result, covariates = saved_run.open_run(options)
    forecast = result.forecast_distribution(
        options.horizon,
        maturities=items(options.maturities) or None,
        given=_scenario(items(options.given)),
        covariates=covariates,
    )
    if options.out is not None:
        write_csv(options.out, forecast.to_frame(options.coverage))
    _show(result, forecast, options)
    if options.report is not None:
        from torchdns.report import write_forecast_report

        scenario = ", ".join(map(str, items(options.given)))
        facts = {"Scenario": scenario} if scenario else {}
        path = write_forecast_report(result, forecast, options.report, options.coverage, facts)
        print(f"\nWrote {path}")


def _show(result: FitResult, forecast: CurveForecast, options: Namespace) -> None:
    from torchdns.estimation.results.curve_forecast import telling_rows

    rows, labels = telling_rows(forecast), list(forecast.mean)
    if len(rows) < len(forecast.mean):
        print(f"{len(rows)} of {len(forecast.mean):,} dates are shown; --out writes them all.")
    is_run = saved_run.names_a_run(options)
    if len(labels) > _MOST_COLUMNS and not (options.maturities or is_run):
        # Evenly by the root of their place, since the short end has the most detail.
        last = _MOST_COLUMNS - 1
        places = {round((len(labels) - 1) * (step / last) ** 2) for step in range(last + 1)}
        labels = [labels[place] for place in sorted(places)]
        print(f"{len(labels)} maturities are shown. Choose by --maturities, or write all by --out.")

    tables = {"Expected yields, %": forecast.mean}
    if (forecast.median - forecast.mean).abs().to_numpy().max() > _SKEWED:
        tables["Medians, %"] = forecast.median
    if is_run:
        tables["Standard errors"] = forecast.std
    else:
        if quoted := [label for label in labels if label in result.panel.labels]:
            show("Last quotes, %", result.panel.to_frame()[quoted].iloc[-1:])
        for end, table in zip(("lower", "upper"), forecast.interval(options.coverage), strict=True):
            tables[f"{100 * options.coverage:g}% intervals, {end} ends"] = table
    for title, table in tables.items():
        show(title, table[labels].iloc[rows])


def _scenario(cells: list[Any]) -> dict[str, dict[Any, str]] | None:
    if not cells:
        return None
    given: dict[str, dict[Any, str]] = {}
    for cell in cells:
        match = re.fullmatch(r"(.+)@(.+)=(.+?)%?", str(cell))
        if match is None:
            raise InputError(
                f"--given {cell!r} must be like 3M@12=2.0: series @ horizon or date = value"
            )
        series, when, value = match.groups()
        given.setdefault(series, {})[int(when) if when.isdecimal() else when] = value
    return given
