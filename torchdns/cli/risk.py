"""Value a book of fixed cash flows, print its risk, and write a page."""

from __future__ import annotations

import inspect
import itertools
import warnings
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.runs import saved_run
from torchdns.cli.tables import check_second_file
from torchdns.errors import FitWarning, require_choice
from torchdns.files import write_csv


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.add_argument("--config", action="config", help="A YAML file of options. Later ones win.")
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
        help="How to read those, as --book.coupons 1 or --book.sides L=1,S=-1; also columns, "
        "coupon_unit, day_count, sheet and dayfirst.",
    )
    group.add_argument("--level", type=float, default=0.99, help="Of the value at risk.")
    group.add_argument("--paths", type=int | None, help="How many paths to draw.")
    group.add_argument("--seed", type=int, default=0, help="The same seed gives the same paths.")
    group.add_argument(
        "--key_rates",
        nargs="+",
        type=str | float,
        help="Their maturities, such as 2Y,10Y,30Y; by default the data's.",
    )
    group.add_argument(
        "--ultimate",
        type=float | None,
        help="Extrapolate by Smith-Wilson to this continuously compounded forward rate.",
    )
    group.add_argument(
        "--convergence", type=str | float | None, help="Where to reach it, such as 60Y."
    )
    group.add_argument(
        "--last_liquid",
        type=str | float | None,
        help="Extrapolate the liabilities from here, such as 20Y. Assets keep the market's curve.",
    )
    group.add_argument(
        "--standard",
        choices=["k-ics", "ics", "none"],
        default="k-ics",
        help="Whose scenarios and charge to add: Korea's, or the Insurance Capital Standard's.",
    )
    group.add_argument(
        "--last",
        type=str | float | None,
        help="The scenarios' last term: --last_liquid, or the longest quote up to 20Y (ICS: 30Y).",
    )
    group.add_argument("--report", type=str | None, help="The page to write; by default risk.html.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.data import read_cash_flows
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
            key_rates=options.key_rates and _listed(options.key_rates),
            ultimate=options.ultimate,
            convergence=options.convergence,
            last_liquid=options.last_liquid,
            standard=None if options.standard == "none" else options.standard,
            last=options.last,
            covariates=covariates,
        )
    print("", risk.summary(), sep="\n", flush=True)
    risk.notes.extend(
        result.notes + [f"the fit did not converge: {result.message}"] * (not result.converged)
    )

    facts = {"Model": f"{type(result.snapshot).__name__} on {result.sample.name}"}
    if options.out is not None:
        write_csv(options.out, risk.to_frame().set_index("name"))
    title = f"The risk of {', '.join(Path(own).name for own in options.cash_flows)}"
    print(f"\nWrote {write_risk_report(risk, _page(options), title=title, facts=facts)}")


def _listed(maturities: list[str | float]) -> list[str]:
    """Whether commas or spaces parted them."""
    return " ".join(map(str, maturities)).replace(",", " ").split()


def _page(options: Namespace) -> str:
    """`--report`; or a name that replaces no file, unless that is allowed."""
    names = (f"risk-{count}.html" if count > 1 else "risk.html" for count in itertools.count(1))
    return options.report or next(
        own for own in names if options.overwrite or not Path(own).exists()
    )
