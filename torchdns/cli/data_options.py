"""The options that say which yields to read."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.errors import InputError

if TYPE_CHECKING:
    from torchdns.data import YieldPanel

READER_OPTIONS: dict[str, tuple[Any, str]] = {
    "sheet": (str | int | None, "The workbook's sheet, by name or by position from 0."),
    "yield_unit": (str | None, "percent, decimal or bp, where the file does not say."),
    "maturity_unit": (str | None, "days, weeks, months or years, for bare numbers in the header."),
    "dayfirst": (bool | None, "Whether 01/02/2020 is in February, where both readings fit."),
    "series": (str | None, "Text in the wanted series' header, among several curves."),
}


class _KeepUnlessGiven(argparse.Action):
    """argparse also "stores" an absent positional, which would wipe out a config file's value."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if values:
            setattr(namespace, self.dest, values)


def add_data_arguments(parser: ArgumentParser, start: str = "start") -> None:
    """`start` names the option for the first date, as `backtest` has another use for the word."""
    text = "Yield files, joined by date and maturity."
    parser.add_argument("data", nargs="*", default=[], action=_KeepUnlessGiven, help=text)
    group = parser.add_argument_group("Data")
    date = str | int | None
    group.add_argument(
        f"--{start}", type=date, help="The first date to keep: 1994, 1994-03 or 1994-03-31."
    )
    group.add_argument("--end", type=date, help="The last date to keep.")
    add_maturities_argument(group, "The maturities to keep")
    group.add_argument("--resample", type=str | None, help="week, month, quarter or year.")
    group.add_argument("--resample_how", type=str, default="last", help="last or mean.")
    group.add_argument("--covariates", type=str | None, help="A file of other series, by date.")
    group.add_argument(
        "--covariate_lag", type=int, default=0, help="Their publication lag, in periods."
    )
    for name, (kind, text) in READER_OPTIONS.items():
        group.add_argument(f"--{name}", type=kind, help=text)


def add_maturities_argument(group: Any, purpose: str) -> None:
    group.add_argument(
        "--maturities", nargs="+", type=str | float, help=f"{purpose}, such as 3M,2Y,10Y."
    )


def listed(words: list[Any] | None) -> list[str] | None:
    """Items that were separated by spaces or by commas."""
    return (
        None if words is None else [item for word in words for item in str(word).split(",") if item]
    )


def read_panel(options: Namespace, start: str = "start") -> YieldPanel:
    """The panel that the options describe: the simulated one if they name no file."""
    from torchdns.data import demo_panel, read_yields

    given = {name: options[name] for name in READER_OPTIONS if options[name] is not None}
    # The covariates' file may need --dayfirst too.
    unused = [name for name in given if name != "dayfirst" or options.covariates is None]
    if unused and not options.data:
        raise InputError(f"--{unused[0]} describes a file, but no DATA was given")
    panel = read_yields(options.data, **given) if options.data else demo_panel()
    panel = panel.select(options[start], options.end, listed(options.maturities))
    if options.resample is not None:
        panel = panel.resample(options.resample, options.resample_how)
    if options.covariates is not None:
        panel = panel.with_covariates(
            options.covariates, options.covariate_lag, dayfirst=options.dayfirst
        )
    return panel
