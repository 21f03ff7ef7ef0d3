"""Reading maturities from labels: 3M, "10 Yr", a publisher's code, or a phrase in a long title."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any

from torchdns.errors import InputError

LONGEST_MONTHS = 150 * 12
BUSINESS_DAYS_A_MONTH = 21
UNIT_WORDS = {
    "years": "years?|yrs?|jahr(?:e|en)?|jährig\\w*|jaar|ans?|années?|ann[io]|a[ñn]os?|år|年|년"
    "|лет|года?|lata?|rok[uy]?|y[ıi]l(?:l[ıi]k)?|tahun",
    "months": "months?|mos?|mths?|mnths?|mon|monate?n?|mois|mes(?:es|[ei])?|maand(?:en)?"
    "|mån(?:ad|ader|ed|eder)?|mnd|[ヶケかカヵ个個箇]月|개월|мес(?:яц(?:а|ев)?)?|bulan",
    "weeks": "weeks?|wks?|wochen?|semaines?|semanas?|週間?|周|주|недел[яьи]",
    "days": "days?|tagen?|jours?|d[ií]as?|dagar|dager|天|日|일|день|дн(?:я|ей)",
}
_LETTERS = {"years": "y|j", "months": "m", "weeks": "w", "days": "d"}
_UNITS = {unit: re.compile(f"{words}|{_LETTERS[unit]}") for unit, words in UNIT_WORDS.items()}
_UNIT = "|".join(pattern.pattern for pattern in _UNITS.values())
_NUMBER = r"\d{1,6}(?:[.,]\d{1,20})?"
_SPELLED = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_NUMBER_WORDS = {word: count for count, word in enumerate(_SPELLED, 1)}
_NUMBER_WORDS |= {"twelve": 12, "fifteen": 15, "twenty": 20, "thirty": 30}

# A pattern whose group is a count, and the months that one of that count stands for.
_CODES = [
    (re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])"), months)
    for pattern, months in [
        (r"rif[a-z]{3,8}m(\d\d)", 1),  # Federal Reserve H.15
        (r"rif[a-z]{3,8}y(\d\d)", 12),
        (r"(?:sven|tips)(?:y|py|f|1f)(\d\d)", 12),  # The Federal Reserve's fitted curves
        (r"[dw]?gs(\d\d?)mo?", 1),  # FRED
        (r"(?:[dw]?gs|[dw]?fii|threef[yf])(\d\d?)(?:yr)?", 12),
        (r"[dw]?tb([36])(?:ms)?", 1),
        (r"zc(\d{3,4})yr", 0.12),  # Bank of Canada, in hundredths of a year
        (r"r(\d\d)xx", 12),  # Bundesbank
        (r"r(\d{3})x", 1.2),
        (r"(\d\d?)j0", 12),  # Swiss National Bank
        (r"gt(\d\d?) govt", 12),  # Bloomberg's current US notes and bills
        (r"gb(\d\d?) govt", 1),
        (r"segvb(\d\d?)yc", 12),  # Riksbank
        (r"setb(\d\d?)mbench", 1),
    ]
]
# Codes that hold a count and its unit. An earlier tenor, as in T10Y2Y, makes a spread or a forward.
_TERMINAL_CODE = re.compile(
    r"(?<![a-z0-9])(?:"
    r"[a-z]{2,10}(?:\d{1,2}[a-ce-ln-vxz])?(\d\d?)([dwmy])[a-z]{0,4}=[a-z]*"  # EURAB6E10Y=
    r"|(?:[a-z]\d{3}|h15t|[a-z]{2,10}0*)(\d\d?)([dwmy])r?(?: [a-z]+)? (?:index|govt|curncy)"
    r")(?![a-z0-9])"
)
# Cboe's yield indexes, under which Yahoo lists US Treasuries.
_INDEXES = {"irx": "3m", "fvx": "5y", "tnx": "10y", "tyx": "30y"}
_INDEX = re.compile(rf"(?:(?<![a-z0-9])|(?<=%5e))(?:{'|'.join(_INDEXES)})(?![a-z0-9])")
# The day in 3月15日 is no maturity.
_PHRASE = re.compile(
    rf"(?<![a-z0-9月월])(?<![月월] )(?<!\d[.,_/])({_NUMBER})[\s_.-]{{0,3}}({_UNIT})(?![a-z0-9])"
)
_YEARS_AND_MONTHS = re.compile(
    r"(?<![a-z0-9.,])(\d\d?)[ -]?(?:y|yrs?|years?)(?: and | )?(\d\d?)[ -]?(?:m|mos?|months?)"
    r"(?![a-z0-9])"
)
_UNIT_FIRST = re.compile(rf"(?:[a-z]+[ _.])?(m|y|{'|'.join(UNIT_WORDS.values())})[ _-]?({_NUMBER})")
_PREFIXED = re.compile(
    rf"(?<![a-z0-9])[a-z]{{1,10}}({_NUMBER})[._]?(y|yrs?|years?|m|mos?|months?|wk?)(?![a-z0-9])"
)
# Normalising writes ½ with a fraction slash. With a plain one, 2/10Y would be a spread.
_FRACTION = re.compile(
    r"(?<![\d.,/])(?:(\d\d?)[ -]+)?(\d\d?⁄[1-9]\d?|1/[24]|3/4|1/12(?= ?y))(?![\d/])"
)
_SPAN = re.compile(rf"(?<![a-z\d.])({_NUMBER}) ?(?:to|bis|à|till|and|[-–~]) ?$")
_OPEN_SPAN = re.compile(r"(?:\b(?:over|under|above|below|than|up to|über|bis)|[<>≤≥]=?|^-) ?$")


def to_months(count: float, unit: str) -> float:
    """`count` of a unit such as "weeks", in months, to the seven digits that labels show."""
    if unit == "months":
        return float(f"{count:.7g}")
    if unit == "business days":
        return to_months(count / BUSINESS_DAYS_A_MONTH, "months")
    days = count * 7 if unit == "weeks" else count
    months = count * 12 if unit == "years" else days * 12 / (365.25 if days % 365 else 365)
    # 0.083 and 0.08333333 years are both one month.
    whole = round(months)
    return float(whole) if whole and abs(months - whole) < 0.005 else float(f"{months:.7g}")


def parse_label(label: str) -> float | None:
    """The months that a label stands for; None if it names no maturity, several, or a range."""
    return _parse(label) if len(label) <= 1000 else None


def months_of(maturity: Any) -> float:
    """A maturity given as an argument: a label, or a number of months."""
    if isinstance(maturity, str) and (months := parse_label(maturity)) is not None:
        return months
    try:
        months = float(maturity)
    except (TypeError, ValueError):
        months = math.nan
    if not math.isfinite(months):
        raise InputError(f"{maturity!r} is not a maturity; write it as 3M, 10Y or 120")
    return months


def other_words(label: str) -> list[str]:
    """The words of a label, in lower case, without those that give the maturity."""
    text = re.sub(r"\bu\.([sk])\b|\bunited (s)tates", r"u\1\2", _normalised(label))
    text = re.sub(r"\b([a-z]{2})\d+[ym]t=rr", r"\1", text)  # This code starts with the country.
    text = re.sub(r"\b[a-z]{2,3}00\d\d?[wm] index|\beur012m index", "libor", text)  # US0003M
    text = _TERMINAL_CODE.sub(lambda code: re.sub(r"\d+(?:[dwm]|yr?)", " ", code[0]), text)
    for code, _ in _CODES:
        text = code.sub(" ", text)
    words = re.findall(r"[^\W\d_]+", _PHRASE.sub(" ", text))
    return [word for word in words if not re.fullmatch(_UNIT, word)]


def is_code(label: str) -> bool:
    """Whether a label has a publisher's code, such as DGS10."""
    return any(code.search(label.casefold()) for code in (*dict(_CODES), _TERMINAL_CODE))


def is_unit_first(label: str) -> bool:
    """Whether a label is written like M3 or Y10."""
    return bool(_UNIT_FIRST.fullmatch(label.casefold()))


def without_fractions(text: str) -> str:
    """The text with 2½ or 2 1/2 written as 2.5."""
    text = re.sub("[¼-¾⅐-⅞]", lambda sign: f" {unicodedata.normalize('NFKC', sign[0])}", text)
    text = re.sub(r"(?<=\d)(?=\d⁄\d(?!\d))", " ", text)  # Once normalised, 2½ is 21⁄2.
    return _FRACTION.sub(_in_decimals, text).strip()


def _in_decimals(match: re.Match[str]) -> str:
    above, below = re.split("[/⁄]", match[2])
    return f"{int(match[1] or 0) + int(above) / int(below):.9g}"


@lru_cache(maxsize=4096)
def _normalised(label: str) -> str:
    text = re.sub("[¹²³](?=[⁄/][₁-₉])", lambda digit: f" {'¹²³'.index(digit[0]) + 1}", label)
    text = re.sub("[¹²³⁰⁴-⁹]", " ", text)  # Footnotes, which normalising would turn into digits.
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    text = re.sub(r"(?<![\w.])\.(?=\d)", "0.", text)
    text = re.sub(r"[‐-―−]", "-", text)
    text = without_fractions(text)
    text = re.sub(r"(?<=^bc_\d)_(?=\d)", ".", text)  # The US Treasury's BC_1_5MONTH.
    text = _INDEX.sub(lambda index: f" {_INDEXES[index[0]]}", text)
    text = re.sub(r"(?<=[a-z]{3})sw(?=d?=)", "1w", text)  # Refinitiv's "spot week".
    text = re.sub(r"^(\d+) ?a$", r"\1y", text)  # Alone it is "ans"; in a title, "Table 2a".
    text = re.sub(r"[a-z]+(?=[ -])", lambda word: str(_NUMBER_WORDS.get(word[0], word[0])), text)
    return _YEARS_AND_MONTHS.sub(_in_months, text)


@lru_cache(maxsize=4096)
def _parse(label: str) -> float | None:
    text = _normalised(label)
    found = {
        to_months(int(match[1]) * months, "months")
        for code, months in _CODES
        for match in code.finditer(text)
    }
    found |= {_months(*filter(None, match.groups())) for match in _TERMINAL_CODE.finditer(text)}
    for match in _PHRASE.finditer(text):
        before = text[: match.start()]
        span = _SPAN.search(before)
        if _OPEN_SPAN.search(before) or (span and _number(span[1]) < _number(match[1])):
            return None
        found.add(_months(match[1], match[2]))
    if not found and (first := _UNIT_FIRST.fullmatch(text)):
        found.add(_months(first[2], first[1]))
    if not found:
        found = {_months(*match.groups()) for match in _PREFIXED.finditer(text)}
    found = {months for months in found if months <= LONGEST_MONTHS}
    return found.pop() if len(found) == 1 else None


def _in_months(match: re.Match[str]) -> str:
    years, months = int(match[1]), int(match[2])
    return f"{years * 12 + months}m" if months < 12 else f"{years}y {months}m"


def _months(count: str, word: str) -> float:
    unit = next(unit for unit, pattern in _UNITS.items() if pattern.fullmatch(word))
    return to_months(_number(count), unit)


def _number(text: str) -> float:
    return float(text.replace(",", "."))
