"""Forecast from a run folder, without refitting."""

import re
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli import saved_run
from torchdns.cli.parsing import ITEMS, items
from torchdns.cli.tables import show
from torchdns.errors import InputError
from torchdns.files import write_csv


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.add_argument("--maturities", type=ITEMS, help="Any maturities, such as 3M,4Y,10Y.")
    parser.add_argument("--coverage", type=float, default=0.9, help="Of the intervals in --out.")
    parser.add_argument("--given", type=ITEMS, help="A scenario: 3M@12=2.0 or 3M@2025-06=2.0.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    result, covariates = saved_run.open_run(options)
    forecast = result.forecast_distribution(
        options.horizon,
        maturities=items(options.maturities) or None,
        given=_scenario(items(options.given)),
        covariates=covariates,
    )
    table = forecast.to_frame(options.coverage)
    if options.out is not None:
        write_csv(options.out, table)
    show("Expected yields, %", forecast.mean)
    show("Standard errors", forecast.std)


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
