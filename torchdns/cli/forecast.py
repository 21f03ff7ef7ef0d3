"""Forecast from a run folder, without refitting."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli import saved_run
from torchdns.cli.data_options import add_maturities_argument, listed
from torchdns.cli.tables import show
from torchdns.errors import InputError
from torchdns.files import write_csv

if TYPE_CHECKING:
    from collections.abc import Sequence


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    add_maturities_argument(parser, "Any maturities")
    parser.add_argument(
        "--level", type=float, default=0.9, help="The coverage of the intervals in --out."
    )
    parser.add_argument(
        "--given", nargs="+", type=str, help="A scenario: 3M@12=2.0 or 3M@2025-06=2.0."
    )


def run(options: Namespace, parser: ArgumentParser) -> None:
    result, covariates = saved_run.open_run(options)
    forecast = result.forecast_distribution(
        options.horizon,
        maturities=listed(options.maturities),
        given=_scenario(listed(options.given)),
        covariates=covariates,
    )
    table = forecast.to_frame(options.level)
    if options.out is not None:
        write_csv(options.out, table)
    show("Expected yields, %", forecast.mean)
    show("Standard errors", forecast.std)


def _scenario(cells: Sequence[str] | None) -> dict[str, dict[Any, str]] | None:
    if cells is None:
        return None
    given: dict[str, dict[Any, str]] = {}
    for cell in cells:
        match = re.fullmatch(r"(.+)@(.+)=(.+?)%?", cell)
        if match is None:
            raise InputError(
                f"--given {cell!r} must be like 3M@12=2.0: series @ horizon or date = value"
            )
        series, when, value = match.groups()
        given.setdefault(series, {})[int(when) if when.isdecimal() else when] = value
    return given
