"""`read_bonds`: files of bond prices, as a panel."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchdns.data.bonds import checks, first_coupons, frequencies
from torchdns.data.bonds.panel import GIVEN, BondPanel
from torchdns.data.quantlib import BondConventions
from torchdns.data.reader import Source, as_sources, blaming, warn
from torchdns.data.reader.account import Account, first_few
from torchdns.data.reader.checking.steps import with_regular_steps
from torchdns.data.reader.locating.date_columns import DATE_NAME
from torchdns.data.reader.opening.sources import name_of
from torchdns.data.reader.options import Options
from torchdns.data.reader.records import Records, open_table
from torchdns.data.reader.values.grid import Grid
from torchdns.errors import ReadError, require_choice, require_positive

_PRICE = "(?:price|px|kurs|preis|prix|pre[cç]o|precio)"
#: The headers that a bond's terms go by.
TERMS = {
    "bond": (
        "bond(?:id|name)?",
        "isin(?:code)?|cusip",
        "id|(?:security|instrument)(?:id|name)?|ticker|code|wkn",
        "name|description|bezeichnung",
    ),
    "maturity": (
        "maturity(?:date|dt)",
        "maturity|matures|matdate|(?:redemption|expiry|due)date|redemption|fälligkeit|"
        "faelligkeit|échéance|echeance|vencimi?ento",
    ),
    "coupon": ("(?:coupon|cpn|[ck]upo[nm])(?:rate)?", "(?:interest)?rate|zinssatz"),
    "frequency": (
        "(?:coupon|cpn|payment|pay|pmt|interest)?(?:freq|frequency)(?:(?:in)?months)?"
        "|(?:coupons?|payments?|periods)(?:per|a)year|periodicity|frequenz|fr[ée]quence|frecuencia",
    ),
    "accrual_date": (
        "(?:first|interest)?accrual(?:start)?date|dateddate|interest(?:start|from)(?:date)?",
        "issue(?:d|date|dt)|(?:first|original)issuedate|dateofissue|emission(?:sdatum)?",
    ),
    "first_coupon_date": ("(?:first|1st)(?:coupon|cpn|interest)(?:payment)?(?:date|dt)",),
}
_FIELDS = {
    "date": (
        f"{DATE_NAME.pattern}|(?:quote|price|pricing|valuation|closeofbusiness|cob)date",
        "today|day|data|fecha|handelstag",
        "",
    ),
    **TERMS,
    "clean_price": (f"(?:mid)?(?:clean|flat){_PRICE}?(?:mid)?|{_PRICE}clean(?:mid)?",),
    "dirty_price": (
        f"(?:mid)?(?:dirty|full|gross|invoice|allin){_PRICE}?|{_PRICE}dirty(?:mid)?|pu",
    ),
    "accrued": ("accrued(?:interest|int)?|ai|stückzinsen",),
    "price": (f"{_PRICE}(?:last|mid)?|(?:mid|last|close|closing|market){_PRICE}?",),
}
_NUMBERS = ["coupon", "clean_price", "dirty_price", "accrued", "price"]


def read_bonds(
    source: Source | Sequence[Source],
    coupons: int = 2,
    day_count: str = "act/act",
    settlement_days: int = 0,
    *,
    calendar: str | None = None,
    columns: Mapping[str, str] | str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    coupon_unit: str | None = None,
    face: float = 100.0,
) -> BondPanel:
    """Read bond prices from text, a workbook, Parquet or a DataFrame, with a row per date and bond.

    The columns are `date`, `bond`, `maturity`, `coupon`, and `clean_price` or `dirty_price`, under
    these or other usual headers. `accrued` is used if it is there, and so is `first_coupon_date`,
    with `accrual_date` or the issue date. A row without a price is kept.

    Args:
        source: A path or a DataFrame, or a list of them.
        coupons: The coupons a year: 2 in the US, the UK and Japan, and 1 in most of Europe.
        day_count: "act/act" (ICMA's), "act/365", "act/360", "30/360" or "30e/360".
        settlement_days: The business days from a quote's date to its settlement.
        calendar: The name of QuantLib's calendar for those, such as "TARGET". By default all
            weekdays count.
        columns: Other headers, with the column that each is: `{"Kurs": "clean_price"}`.
        sheet: As in `read_yields`.
        dayfirst: As in `read_yields`.
        coupon_unit: "percent" or "decimal". By default percent, unless that is implausible.
        face: The face value that the prices are for.

    Raises:
        ReadError: Naming the row, for a matured bond, an impossible price or coupon, or a repeat.
    """
    conventions = BondConventions(coupons, day_count, settlement_days, calendar)
    require_choice("coupon_unit", coupon_unit or "percent", ("percent", "decimal"))
    options, scale = Options(sheet, dayfirst=dayfirst), 100 / require_positive("face", face)
    return read(source, conventions, columns, options, coupon_unit, scale)


def read(
    source: Any,
    conventions: BondConventions,
    columns: Any = None,
    options: Options | None = None,
    coupon_unit: str | None = None,
    scale: float = 1.0,
    if_unpriced: str | None = None,
) -> BondPanel:
    """A source without prices is refused, unless `if_unpriced` says which kind to give it."""
    sources, account, parts = as_sources(source), Account(), []
    options = options or Options()
    for one in sources:
        with blaming(name := name_of(one)):
            of_the_file = Account()
            table = open_table(one, options, of_the_file)
            records = Records(table, _FIELDS, columns, options, of_the_file)
            quotes = _quotes(records, of_the_file, coupon_unit, scale, if_unpriced is None)
            checks.refuse_impossible(quotes, conventions)
            frequencies.doubt_others(
                records, quotes["coupon"].to_numpy(), conventions.coupons, of_the_file
            )
            quotes = first_coupons.with_stated(quotes, records, conventions, of_the_file)
        account.include(name, of_the_file)
        parts.append(quotes.assign(source=name))
    name = first_few([name_of(one) for one in sources])
    with blaming(name):
        quotes = first_coupons.with_evident(_joined(parts, account), conventions, account)
        days = np.sort(quotes["date"].unique().to_numpy())
        dates, _ = with_regular_steps(
            Grid(name, days, np.zeros(1), np.zeros((len(days), 1))), account
        )
        kinds = [kind for kind in ("dirty_price", "clean_price") if quotes[kind].notna().any()]
        if not (kinds or if_unpriced):
            raise ReadError("no row has a price")
        quoted = "clean_price" if quotes["from_clean"].all() else kinds[0]
        panel = BondPanel(
            quotes,
            conventions,
            dates=dates,
            quoted=quoted if kinds else str(if_unpriced),
            name=name,
        )
        checks.judge(panel._quotes, conventions, coupon_unit is None, account)
    warn(account)
    panel.notes, panel.doubts = (*account.sentences(len(sources)),), (*account.doubts,)
    return panel


def _quotes(
    records: Records, account: Account, coupon_unit: str | None, scale: float, needs_prices: bool
) -> pd.DataFrame:
    for field in ("date", "maturity", "coupon"):
        records.require(field)
    if needs_prices:
        records.require("clean_price", "dirty_price", "price")
    records.find_rows("date", _NUMBERS)
    dates = records.dates("date")
    quotes = pd.DataFrame({"date": dates, "maturity": records.dates("maturity", after=dates)})
    quotes["row"], quotes["coupon"] = (
        records.row_names(),
        records.numbers("coupon", 2 * (coupon_unit == "decimal")),
    )
    quotes["bond"] = names_of(records, quotes)

    def prices(field: str) -> Any:
        return scale * records.numbers(field) if field in records else np.full(len(quotes), np.nan)

    clean, dirty, accrued = prices("clean_price"), prices("dirty_price"), prices("accrued")
    if "price" in records and "clean_price" not in records:
        header = records.header("price")
        if "dirty_price" not in records and re.search("dirty|full", header, re.IGNORECASE):
            dirty = prices("price")
        else:
            clean = prices("price")
            is_plain = "accrued" in records or "dirty_price" in records or "clean" in header.lower()
            if not is_plain and quotes["coupon"].any():
                account.doubt(
                    f"{header!r} was read as clean prices, without accrued interest; say which "
                    f"they are with columns={{{header!r}: 'clean_price'}} or 'dirty_price'."
                )
    return quotes.assign(
        from_clean=np.isnan(dirty),
        clean_price=np.where(np.isnan(clean), dirty - accrued, clean),
        dirty_price=np.where(np.isnan(dirty), clean + accrued, dirty),
    )


def names_of(records: Records, terms: pd.DataFrame) -> Any:
    """The bonds' names. One that has none is called by its coupon and its maturity."""
    names = pd.Series(records.texts("bond") if "bond" in records else "", terms.index, dtype=str)
    unnamed = terms[names == ""]
    made = unnamed["coupon"].map("{:g}% ".format).astype(str) + unnamed["maturity"].dt.strftime(
        "%Y-%m-%d"
    )
    return names.mask(names == "", made)


def _joined(parts: list[pd.DataFrame], account: Account) -> pd.DataFrame:
    """Files may overlap where they agree."""
    quotes = pd.concat(parts, ignore_index=True)
    if len(parts) > 1:
        again = quotes.duplicated(GIVEN)
        account.left_out("quote", quotes["bond"][again].tolist(), "another file has the same")
        checks.refuse_repeats(quotes := quotes[~again])
    return quotes
