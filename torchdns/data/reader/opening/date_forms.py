"""Recognising one date in one cell. What a single cell cannot settle is left to `dates`."""

import re
import unicodedata
from datetime import date, timedelta
from typing import NamedTuple

# Outside these years, a plain number is just a number.
FIRST_YEAR, LAST_YEAR = 1700, 2300
NUMERIC_FORMS = ("year", "serial")

_MONTH_NAMES = [
    "january januar janvier janner januari enero gennaio janeiro",
    "february februar fevrier februari febrero febbraio fevereiro",
    "march marz maerz mrz mars maart mrt marts marzo marco",
    "april avril abril aprile",
    "may mai maj mei mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout augusti augustus agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre desember diciembre dicembre dezembro",
]
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
MONTH_NAMES = "|".join([*_MONTHS, r"(?:mär|fév|aoû|déc)\w*"])
# The year before each Japanese era's first.
_ERAS = {"m": 1867, "t": 1911, "s": 1925, "h": 1988, "r": 2018}
_ERAS |= dict(zip(["明治", "大正", "昭和", "平成", "令和"], list(_ERAS.values()), strict=True))

_TIME = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_PLAIN_NUMBER = re.compile(r"\d+(?:[.,]\d*)?")
_RATE = re.compile(r"[a-z]\d+\.\d+")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_THREE = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_ERA = re.compile(rf"({'|'.join(_ERAS)}) ?(\d\d?)[-/.](\d\d?)(?:[-/.](\d\d?))?")
_YEAR_MONTH = re.compile(r"(\d{4})(?:[-/:](\d\d?)|[- ]?m(\d\d?))")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_QUARTER = re.compile(r"(\d{4})[-/ :]?[qk]([1-4])|q([1-4])[-/ ]?(\d{4})|([1-4])q[- ]?(\d{4})")
_NAMED = re.compile(r"(\d{1,4})?[-/., ]*([a-z]{3,10})[-/.,' ]*(\d{1,4})(?:[-/., ]+(\d{2,4}))?")


class DateParts(NamedTuple):
    """A date as written. In the form "either", `month` and `day` are just the first two numbers.

    The other forms are "day", "serial", "month" and "year". The last two have day 0, and a year
    below 100 still needs its century.
    """

    form: str
    year: int
    month: int
    day: int
    microseconds: int = 0


def parse_date(cell: str) -> DateParts | None:
    # In lower case, r1.5 is a rate and no month of an era.
    if not 4 <= len(cell) <= 48 or _RATE.fullmatch(cell):
        return None
    text, microseconds = cell.lower(), 0
    if ":" in text and (time := _TIME.search(text)):
        hours = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        if hours > 23 or int(time[2]) > 59:
            return None
        microseconds = round((hours * 3600 + int(time[2]) * 60 + float(time[3] or 0)) * 1e6)
        text = text[: time.start()]
    if not text.isascii():
        text = re.sub(r" ?[年月년월] ?", "-", text.replace("元年", "1年")).rstrip("日일-")
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
        text = re.sub("[‐-―−]", "-", text)
    is_number = _PLAIN_NUMBER.fullmatch(text)
    parts = _from_number(text) if is_number else _from_digits(text) or _from_names(text)
    return parts._replace(microseconds=microseconds) if parts and microseconds else parts


def _from_number(text: str) -> DateParts | None:
    whole, _, fraction = text.replace(",", ".").partition(".")
    if len(whole) == 5 and 10_000 <= int(whole) < 80_000:
        day = date(1899, 12, 30) + timedelta(days=int(whole))
        seconds = round(float(f"0.{fraction}") * 86_400)
        return DateParts("serial", day.year, day.month, day.day, seconds * 10**6)
    if re.fullmatch(r"\d\d\.(?:19|20)\d\d", text):
        whole, fraction = fraction + whole, ""
    elif re.fullmatch(r"\d{4}\.(?!00)\d\d", text):
        whole, fraction = whole + fraction, ""
    form = {4: "year", 6: "month", 8: "day"}.get(len(whole))
    if form is None or fraction.strip("0"):
        return None
    year, month, day_of_month = int(whole[:4]), int(whole[4:6] or 12), int(whole[6:] or 0)
    is_date = FIRST_YEAR <= year <= LAST_YEAR and 1 <= month <= 12 and day_of_month <= 31
    return DateParts(form, year, month, day_of_month) if is_date else None


def _from_digits(text: str) -> DateParts | None:
    if match := _THREE.fullmatch(text):
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4 and len(match[4]) <= 2 and first >= 1000:
            return DateParts("day", first, second, third)
        if len(match[1]) <= 2 and (len(match[4]) == 2 or third >= FIRST_YEAR):
            return DateParts("either", third, first, second)
        return None
    # Without a day, "M1.5" is a maturity.
    if (match := _ERA.fullmatch(text)) and (match[4] or match[1] != "m"):
        year = _ERAS[match[1]] + int(match[2])
        return DateParts("day" if match[4] else "month", year, int(match[3]), int(match[4] or 0))
    if match := _YEAR_MONTH.fullmatch(text):
        return _month(int(match[1]), int(match[2] or match[3]))
    if match := _MONTH_YEAR.fullmatch(text):
        return _month(int(match[2]), int(match[1]))
    if match := _QUARTER.fullmatch(text):
        quarter, year = sorted(int(group) for group in match.groups() if group)
        return _month(year, 3 * quarter)
    if (match := _WEEK.fullmatch(text)) and FIRST_YEAR <= int(match[1]) <= LAST_YEAR:
        friday = date.fromisocalendar(int(match[1]), 1, 5) + timedelta(weeks=int(match[2]) - 1)
        if friday.isocalendar().year == int(match[1]):
            return DateParts("day", friday.year, friday.month, friday.day)
    return None


def _month(year: int, month: int) -> DateParts | None:
    return DateParts("month", year, month, 0) if FIRST_YEAR <= year <= LAST_YEAR else None


def _from_names(text: str) -> DateParts | None:
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b| de(?= )| of(?= )", "", _WEEKDAY.sub("", text))
    # "2020 Jan" is "Jan 2020" turned round.
    match = _NAMED.fullmatch(re.sub(r"^(\d{4})[-/ ]?([a-z]+)\.?$", r"\2 \1", text))
    if match is None or match[2] not in _MONTHS or (match[1] and match[4]):
        return None
    before, month, after, last = match[1], _MONTHS[match[2]], match[3], match[4]
    day, year = (after, last) if last else (before, after)
    if before and len(before) == 4:
        day, year = after, before
    if len(year) != 2 and int(year) < FIRST_YEAR:
        return None
    return DateParts("day" if day else "month", int(year), month, int(day or 0))
