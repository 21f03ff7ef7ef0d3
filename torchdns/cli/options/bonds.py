"""The options that say which bond prices to read, in place of yields."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.data import FILE_OPTIONS, read_panel
from torchdns.cli.options.parsing import ITEMS, items
from torchdns.errors import InputError

if TYPE_CHECKING:
    from torchdns.data import BondPanel, YieldPanel

BOND_OPTIONS: dict[str, tuple[Any, str]] = {
    "day_count": (str | None, "act/act (the default), act/365, act/360, 30/360 or 30e/360."),
    "settlement_days": (int | None, "Business days from a quote to its settlement; 0 by default."),
    "calendar": (str | None, "QuantLib's calendar for those, such as TARGET."),
    "coupon_unit": (str | None, "percent or decimal."),
    "face": (float | None, "The face value that prices are for; 100 by default."),
    "shortest": (str | float | None, "Drop quotes with less than this to run, such as 3M."),
    "without": (ITEMS, "The names of bonds to drop."),
}
_SHARED = ("coupons", "columns", "sheet", "dayfirst")


def add_bond_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(f"Bonds; these also take --{', --'.join(_SHARED)}")
    group.add_argument(
        "--bonds",
        nargs="+",
        type=str,
        help="Files of bond prices, in place of DATA. The curve is shown at --maturities.",
    )
    for name, (kind, text) in BOND_OPTIONS.items():
        group.add_argument(f"--{name}", type=kind, help=text)


def read_data(options: Namespace) -> YieldPanel | BondPanel:
    from torchdns.data import read_bonds

    given = [name for name in (*BOND_OPTIONS, *FILE_OPTIONS) if options[name] is not None]
    if not options.bonds:
        for name in BOND_OPTIONS.keys() & given:
            raise InputError(f"--{name} has no use without --bonds")
        return read_panel(options)
    if options.data or options.get("panels") is not None or options.random_walk_weight:
        raise InputError("--bonds takes no DATA, no --panels and no --random_walk_weight")
    for name in set(given).difference(BOND_OPTIONS, _SHARED):
        raise InputError(f"--{name} is for yields, and has no use with --bonds")
    reading = {name: options[name] for name in given if name not in ("shortest", "without")}
    names = options.without if isinstance(options.without, list) else [options.without or ""]
    without = [name.strip() for own in names for name in str(own).split(",") if name.strip()]
    return read_bonds(options.bonds, **reading).select(
        options.start, options.end, shortest=options.shortest or 0, without=without
    )


def shown_maturities(options: Namespace, data: YieldPanel | BondPanel) -> Any:
    """Those to build the model from."""
    from torchdns.data.labels import months_of

    chosen = items(options.maturities) if options.get("bonds") else []
    return sorted(map(months_of, chosen)) or data.maturities
