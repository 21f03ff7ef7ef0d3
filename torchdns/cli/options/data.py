"""The options that say which yields to read."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.parsing import ITEMS, items
from torchdns.errors import InputError

if TYPE_CHECKING:
    from torchdns.data import YieldPanel

READER_OPTIONS: dict[str, tuple[Any, str]] = {
    "sheet": (str | int | None, "The workbook's sheet, by name or by position from 0."),
    "yield_unit": (str | None, "percent, decimal or bp, where the file does not say."),
    "maturity_unit": (str | None, "For bare numbers: days, business days, weeks, months, years."),
    "dayfirst": (bool | None, "Whether 01/02/2020 is in February, where both readings fit."),
    "series": (str | None, "Text in the wanted series' header, among several curves."),
    "columns": (
        dict[str | int | float, str | int | float] | str | None,
        "The series to read, by header or file name, and their maturities: GDBR2=2Y,GDBR10=10Y.",
    ),
    "date_column": (str | int | None, "The header of the dates, among several columns of them."),
    "drop_outliers": (bool | None, "Treat cells far from all their neighbours as missing."),
    "compounding": (
        str | None,
        "The data's, to convert them to continuous: annual, half-yearly, quarterly, monthly, "
        "simple, discount or continuous.",
    ),
}
# A run remembers these, so that newer data are prepared as its own were.
PREPARATION: dict[str, tuple[Any, str]] = {
    "resample": (str | None, "week, month, quarter or year."),
    "resample_how": (str | None, "last (the default) or mean."),
    "covariate_lag": (int | None, "The covariates' publication lag, in periods; 0 by default."),
    "drop_outliers": READER_OPTIONS["drop_outliers"],
    "compounding": READER_OPTIONS["compounding"],
    "to_zero": (bool | None, "The data are par yields: bootstrap them to zero yields."),
    "coupons": (int | None, "The coupons a year, of par yields or of bonds; 2 by default."),
}
FILE_OPTIONS: dict[str, tuple[Any, str]] = {
    **READER_OPTIONS,
    **PREPARATION,
    "covariates": (str | None, "A file of other series, by date."),
    "covariate_sheet": (str | int | None, "That file's sheet."),
    "surveys": (
        list[str] | str | None,
        "Forecasts in columns such as 3M@5-7, or the Philadelphia Fed's workbook. Repeat it for "
        "several files.",
    ),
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
    group.add_argument("--maturities", type=ITEMS, help="Those to keep, such as 3M,2Y,10Y.")
    for name, (kind, text) in FILE_OPTIONS.items():
        group.add_argument(f"--{name}", type=kind, help=text)


def read_panel(
    options: Namespace, start: str = "start", simulated: YieldPanel | None = None
) -> YieldPanel:
    """The panel that the options describe: a simulated one if they name no file."""
    from torchdns.data import demo_panel, read_yields

    needs = dict.fromkeys(READER_OPTIONS, "data")
    needs |= {
        "resample_how": "resample",
        "coupons": "to_zero",
        "covariate_lag": "covariates",
        "covariate_sheet": "covariates",
    }
    if options.covariates or options.surveys:
        del needs["dayfirst"]
    for name, needed in needs.items():
        if options[name] is not None and not options[needed]:
            raise InputError(
                f"--{name} has no use without {'DATA' if needed == 'data' else f'--{needed}'}"
                + ("; par quotes take --model.coupons" if name == "coupons" else "")
            )
    given = {name: options[name] for name in READER_OPTIONS if options[name] is not None}
    step = "W-FRI" if options.resample == "week" else "ME"
    panel = (
        read_yields(options.data, **given) if options.data else simulated or demo_panel(step=step)
    )
    panel = panel.select(options.get(start), options.get("end"))
    if options.to_zero:
        # Before any maturity is dropped: each one helps to price the others' coupons.
        panel = panel.to_zero(2 if options.coupons is None else options.coupons)
    panel = panel.select(maturities=items(options.get("maturities")) or None)
    if options.resample is not None:
        panel = panel.resample(options.resample, options.resample_how or "last")
    if options.covariates is not None:
        panel = panel.with_covariates(
            options.covariates,
            options.covariate_lag or 0,
            sheet=options.covariate_sheet,
            dayfirst=options.dayfirst,
        )
    if options.surveys is not None:
        panel = panel.with_surveys(options.surveys, dayfirst=options.dayfirst)
    return panel
