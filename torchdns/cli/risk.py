"""Value a book of fixed cash flows, print its risk, and write a page."""

from __future__ import annotations

import inspect
import itertools
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.runs import saved_run
from torchdns.cli.tables import check_second_file
from torchdns.errors import DataWarning, FitWarning, InputError, require_choice
from torchdns.files import write_csv

if TYPE_CHECKING:
    import pandas as pd

    from torchdns.estimation import FitResult, Risk

# Insurers fit their model from this year on. With fewer years than these since, all are used.
_FIRST_YEAR, _LEAST_YEARS = 2010, 5


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.set_defaults(horizon=1)
    group = parser.add_argument_group("Risk")
    group.add_argument(
        "--cash_flows",
        nargs="+",
        type=str,
        required=True,
        help="Files with date or months, and amount; or with bonds' maturity, coupon and nominal.",
    )
    group.add_argument(
        "--book",
        type=dict[str, Any],
        default={},
        help="How to read those, as --book.coupons 1; also day_count, columns, sheet and dayfirst.",
    )
    group.add_argument("--level", type=float, default=0.99, help="Of the value at risk.")
    group.add_argument("--paths", type=int | None, help="How many paths to draw.")
    group.add_argument("--seed", type=int, default=0, help="The same seed gives the same paths.")
    group.add_argument(
        "--ultimate",
        type=float | None,
        help="Extrapolate by Smith-Wilson to this continuously compounded forward rate.",
    )
    group.add_argument(
        "--convergence", type=str | float | None, help="Where to reach it, such as 60Y."
    )
    group.add_argument(
        "--last",
        type=str | float | None,
        help="The scenarios' last term; by default the longest quoted, up to 20Y.",
    )
    group.add_argument("--report", type=str | None, help="The page to write; by default risk.html.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.data import read_cash_flows
    from torchdns.data.labels import months_of
    from torchdns.report import write_risk_report

    check_second_file(options, "report")
    for name in options.book:
        require_choice("--book", name, list(inspect.signature(read_cash_flows).parameters)[2:])
    result, covariates = saved_run.open_run(options)
    fitted = result.sample.bonds and result.sample.bonds.conventions
    usual = {"coupons": fitted.coupons, "day_count": fitted.day_count} if fitted else {}
    book = read_cash_flows(options.cash_flows, result.panel.dates[-1], **usual | options.book)
    with warnings.catch_warnings():
        # The summary says the same.
        warnings.simplefilter("ignore", FitWarning)
        risk = result.risk(
            book,
            options.horizon,
            options.level,
            paths=options.paths,
            seed=options.seed,
            ultimate=options.ultimate,
            convergence=options.convergence and months_of(options.convergence),
            covariates=covariates,
        )
    print("", *book.notes, risk.summary(), sep="\n", flush=True)
    risk.notes.extend(
        result.notes + [f"the fit did not converge: {result.message}"] * (not result.converged)
    )

    scenarios, facts = _stress(result, risk, options.last)
    facts["Model"] = f"{type(result.snapshot).__name__} on {result.sample.name}"
    if options.out is not None:
        write_csv(options.out, risk.to_frame().set_index("name"))
    title = f"The risk of {', '.join(Path(own).name for own in options.cash_flows)}"
    print(f"\nWrote {write_risk_report(risk, _page(options), scenarios, title, facts)}")


def _stress(result: FitResult, risk: Risk, last: Any) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """Print the book's losses under the insurers' scenarios. Returns those, and their source."""
    from torchdns.estimation import insurers_charge

    months = risk.curve.maturities
    try:
        fitted = _with_scenarios(result)
        scenarios = fitted.stress_scenarios(months, last or min(float(months[-1]), 240))
    except InputError as error:
        if last:
            raise
        risk.notes.append(f"there are no scenarios: {error}")
        print(f"\nNote: {risk.notes[-1]}.")
        return None, {}
    dates, losses = fitted.sample.index, risk.losses_under(scenarios)
    source = f"{type(fitted.snapshot).__name__} on {len(dates):,} dates from {dates[0]:%Y-%m-%d}"
    source += "" if fitted.converged else "; NOT converged"
    losses["combined"] = insurers_charge(losses)
    print(f"\nLoss under the insurers' scenarios, by {source}")
    print(*(f"{name:<18}{risk.money(own):>16}" for name, own in losses.items()), sep="\n")
    print("The method is from secondary sources, and does not replace a supervisor's table.")
    return scenarios, {"Scenarios": source}


def _with_scenarios(result: FitResult) -> FitResult:
    """The result itself if it has them; else the insurers' model, fitted to its yields."""
    from torchdns.estimation import fit
    from torchdns.estimation.results.stress import has_scenarios
    from torchdns.estimation.results.valuing import Valuer
    from torchdns.models import DynamicNelsonSiegel

    if has_scenarios(result.snapshot):
        return result
    panel = result.panel.with_covariates(None).with_surveys(None)
    if panel.dates[-1].year >= _FIRST_YEAR + _LEAST_YEARS:
        panel = panel.select(_FIRST_YEAR)
    with warnings.catch_warnings():
        # The data's faults have been told, and the model's forecasts are not used.
        warnings.simplefilter("ignore", FitWarning)
        warnings.simplefilter("ignore", DataWarning)
        if coupons := Valuer(result.snapshot, panel, {}).coupons:
            panel = panel.to_zero(coupons)
        panel = panel.resample("week") if panel.frequency == "day" else panel
        model = DynamicNelsonSiegel(panel.maturities, "diagonal", noise="common", lowest_root=0)
        return fit(model, panel)


def _page(options: Namespace) -> str:
    """`--report`; or a name that replaces no file, unless that is allowed."""
    names = (f"risk-{count}.html" if count > 1 else "risk.html" for count in itertools.count(1))
    return options.report or next(
        own for own in names if options.overwrite or not Path(own).exists()
    )
