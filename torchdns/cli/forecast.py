"""Forecast from yield files, by the adaptive model; or from a run folder, without refitting."""

import re
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.parsing import ITEMS, items
from torchdns.cli.runs import saved_run
from torchdns.cli.tables import show
from torchdns.errors import InputError
from torchdns.files import write_csv

_MOST_COLUMNS = 14


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.add_argument("--maturities", type=ITEMS, help="Any maturities, such as 3M,4Y,10Y.")
    parser.add_argument("--coverage", type=float, default=0.9, help="Of the intervals.")
    parser.add_argument("--given", type=ITEMS, help="A scenario: 3M@12=2.0 or 3M@2025-06=2.0.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    if not 0 < options.coverage < 1:
        raise InputError(
            f"--coverage must lie between 0 and 1, such as 0.9; got {options.coverage:g}"
        )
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
    if saved_run.names_a_run(options):
        show("Expected yields, %", forecast.mean)
        show("Standard errors", forecast.std)
        return

    labels = list(forecast.mean)
    if len(labels) > _MOST_COLUMNS and not options.maturities:
        # Evenly by the root of their place, since the short end has the most detail.
        last = _MOST_COLUMNS - 1
        places = {round((len(labels) - 1) * (step / last) ** 2) for step in range(last + 1)}
        labels = [labels[place] for place in sorted(places)]
        print(f"{len(labels)} maturities are shown. Choose by --maturities, or write all by --out.")
    lower, upper = forecast.interval(options.coverage)
    if quoted := [label for label in labels if label in result.panel.labels]:
        show("Last quotes, %", result.panel.to_frame()[quoted].iloc[-1:])
    show("Expected yields, %", forecast.mean[labels])
    show(f"{100 * options.coverage:g}% intervals, lower ends", lower[labels])
    show(f"{100 * options.coverage:g}% intervals, upper ends", upper[labels])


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
