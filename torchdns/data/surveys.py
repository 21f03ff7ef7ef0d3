"""Reading surveys, and lining them up with a panel's dates."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchdns.curves.maturities import maturity_label
from torchdns.curves.surveys import Survey, distinct_surveys
from torchdns.data.calendar import years_between
from torchdns.data.conventions import continuous
from torchdns.data.outliers import find_outliers
from torchdns.data.reader import blaming, read_series
from torchdns.data.reader.account import Account, first_few
from torchdns.data.reader.opening.sources import name_of
from torchdns.data.reader.options import Options
from torchdns.data.reader.records import Records, open_table
from torchdns.errors import InputError, ReadError, counted

# The Survey of Professional Forecasters' columns: each one's sheet, and what it forecasts.
_PHILADELPHIA = {
    "TBILL4": ("TBILL", "3M@5-7"),
    "TBILL6": ("TBILL", "3M@11-13"),
    "BILL10": ("BILL10", "3M@1-120"),
}
_FIELDS = {name: (name.lower(),) for name in ("YEAR", "QUARTER", *_PHILADELPHIA)}
# Surveys that are so many times smaller or larger than the yields are in another unit.
_OTHER_UNIT = 20
# In percentage points.
_FAR, _ABSURD, _ROUNDING = 1.5, 10, 1e-4


def read_surveys(source: Any, sheet: str | int | None, dayfirst: bool | None) -> pd.DataFrame:
    """By date, with a column per survey, in continuously compounded percent."""
    with blaming(name := name_of(source)):
        if (frame := _from_philadelphia(source, sheet)) is not None:
            return frame
    frame = read_series(source, sheet=sheet, dayfirst=dayfirst)
    with blaming(name):
        frame.columns = pd.Index([_spelled(Survey.named(str(own))) for own in frame.columns])
        distinct_surveys(list(frame.columns))
    return frame


def joined(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Surveys on the same dates, side by side; and a doubt for each that loses values."""
    names = list(dict.fromkeys([*old.columns, *new.columns]))
    old, new = old.reindex(columns=names).astype(float), new.reindex(columns=names)
    is_replaced = (old - new).abs() > _ROUNDING
    doubts = [
        f"The survey {name} had other values on {counted(int(rows.sum()), 'date')}, first "
        f"{rows.idxmax():%Y-%m-%d}; the later source's were kept."
        for name, rows in is_replaced.items()
        if rows.any()
    ]
    return new.fillna(old), doubts


def doubts_of_values(surveys: pd.DataFrame, yields: pd.DataFrame) -> list[str]:
    """Of surveys in another unit, and of wild cells, among those that fall on the yields' dates."""
    surveys, dates = surveys.sort_index(), pd.DatetimeIndex(yields.index)
    sizes, doubts = yields.abs().median(axis=1), []
    for name, placed in on_dates(surveys, dates).items():
        typical, usual = placed.abs().median(), sizes[placed.notna()].median()
        is_small = usual > 0.5 and typical < usual / _OTHER_UNIT
        if is_small or typical > _OTHER_UNIT * max(usual, 0.5):
            doubts.append(
                f"The survey {name} is about {typical:.3g} where the yields are about "
                f"{usual:.3g}; give it in percent."
            )
        elif cells := _wild_cells(surveys[name].dropna(), yields):
            doubts.append(
                f"The survey {name} is far from its other values or from the yields on "
                f"{first_few(cells)}; correct or blank what is mistyped."
            )
    return doubts


def _wild_cells(answers: "pd.Series[float]", yields: pd.DataFrame) -> list[str]:
    """Each one's date of publication and value. Answers beyond the panel serve as neighbours."""
    dates = pd.DatetimeIndex(yields.index)
    positions = pd.DataFrame({"position": np.arange(len(answers))}, answers.index)
    placed = on_dates(positions, dates)["position"].dropna().astype(int)
    used, values = placed.to_numpy(), answers.to_numpy()
    curves = yields.ffill().loc[placed.index]
    low, high = curves.min(axis=1).to_numpy(), curves.max(axis=1).to_numpy()
    before, after = answers.shift(1).to_numpy()[used], answers.shift(-1).to_numpy()[used]
    under, over = low - values[used], values[used] - high
    # A market that moves takes the yields with it, so an answer must leave both them and its
    # neighbours. A run of wild answers has no sound neighbours, and must leave the yields by more.
    dips = np.minimum(under, np.fmin(before, after) - values[used]) > _FAR
    peaks = np.minimum(over, values[used] - np.fmax(before, after)) > _FAR
    is_absurd = np.fmax(under, over) > np.fmax(_ABSURD, np.fmax(abs(low), abs(high)))
    is_wild = is_absurd | find_outliers(values[:, None])[used, 0]
    if len(answers) > 2:
        is_wild |= dips | peaks
    return [f"{date:%Y-%m-%d} ({value:g})" for date, value in answers.iloc[used[is_wild]].items()]


def on_dates(surveys: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Each survey on the first date that is not before its own, where the latest prevails.

    One that is more than a step older than the first date is left out.
    """
    surveys, days = surveys.sort_index(), dates.normalize()
    own = pd.DatetimeIndex(surveys.index).normalize()
    step = pd.Timedelta(days=0.9 * 365.25 * years_between(dates))
    is_fresh = own >= days[0] - step
    rows = surveys[is_fresh].groupby(days.searchsorted(own[is_fresh])).last()
    return rows.reindex(range(len(dates))).set_axis(dates)


def _spelled(survey: Survey) -> str:
    span = f"{survey.first}-{survey.last}" if survey.first < survey.last else survey.last
    return f"{maturity_label(survey.maturity)}@{span}"


def _from_philadelphia(source: Any, sheet: str | int | None) -> pd.DataFrame | None:
    """The Philadelphia Fed's workbook of means or medians, or one of its sheets saved alone."""
    columns: dict[str, pd.Series[float]] = {}
    for own in (
        [sheet]
        if sheet is not None
        else [*dict.fromkeys(own for own, _ in _PHILADELPHIA.values()), None]
    ):
        records = None
        with suppress(InputError):
            table = open_table(source, Options(own), Account())
            records = Records(table, _FIELDS, None, Options(own), Account())
        if records is not None and "YEAR" in records and "QUARTER" in records:
            columns |= _bill_rates(records)
        if len(columns) == len(_PHILADELPHIA):
            break
    return pd.DataFrame(columns).dropna(how="all") if columns else None


def _bill_rates(records: Records) -> dict[str, "pd.Series[float]"]:
    """The survey comes out in a quarter's middle month, and is dated at its last business day."""
    records.find_rows("YEAR", list(_PHILADELPHIA), "number")
    years, quarters = records.numbers("YEAR"), records.numbers("QUARTER")
    is_wrong = ~np.isin(quarters, (1, 2, 3, 4)) | ~np.isin(years, np.arange(1900, 2200))
    is_wrong |= pd.Series(4 * years + quarters).duplicated().to_numpy()
    for row in records.row_names()[is_wrong][:1]:
        raise ReadError(
            f"row {row} has no quarter of its own; use the file of means or medians, not that of "
            "single forecasters"
        )
    following = (12 * (years - 1970) + 3 * quarters - 1).astype(int).astype("datetime64[M]")
    dates = pd.DatetimeIndex(np.busday_offset(following, -1, "forward"))
    # Markets close on the last Monday of May.
    dates = dates.where((dates.month != 5) | (dates.day_of_week != 0), dates - pd.Timedelta(days=3))
    return {
        name: pd.Series(continuous(records.numbers(column), 3, "discount"), dates)
        for column, (_, name) in _PHILADELPHIA.items()
        if column in records
    }
