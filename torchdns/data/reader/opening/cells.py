"""What a cell's text is: blank, a mark for missing, a number or a word. All of it vectorised."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

BLANK, MISSING, NUMBER, WORD = range(4)

_MISSING = (
    r"[-.?*…–—/_x]{1,3}|:|#?n[./ ]?[adv]\.?|n/e|s/d|н/д|#n/a [a-z/ .]+|#n/b|#saknas!|#i/t"
    r"|<na>|-?nan|nat|null|none|nil|n\.?c\.?|k\.? ?a\.?|missing|no data|not available"
    r"|(?:bank |public )?holiday|closed"
)
_GROUPED = r"\d{1,3}(?:,\d{3})+\.\d*|\d{1,3}(?:\.\d{3})+,\d*|\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?"
_MANY_GROUPS = r"\d{1,3}(?:(?:,\d{3}){2,}|(?:\.\d{3}){2,})"
_DIGITS = rf"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{{1,4}})?|{_GROUPED}|{_MANY_GROUPS})"
_SUFFIX = r"(?: ?(?:%|bps?))"
# Spreadsheets also write a negative number in parentheses, or with its sign behind it.
_NUMBER = (
    rf"(?:[-+−–‐‒] ?)?(?:{_DIGITS}|inf|infinity|∞){_SUFFIX}?"
    rf"|\(\d+[.,]\d+%?\)%?|\d+[.,]\d+[-−]"
)
_is_number = re.compile(_NUMBER, re.IGNORECASE | re.ASCII).fullmatch
_is_missing = re.compile(_MISSING, re.IGNORECASE).fullmatch


def kind_of(text: str) -> int:
    if not text:
        return BLANK
    return NUMBER if _is_number(text) else MISSING if _is_missing(text) else WORD


def kinds_of(words: pa.Array) -> NDArray[np.int8]:
    kinds = np.full(len(words), WORD, dtype=np.int8)
    kinds[matches(words, f"^(?:{_MISSING})$")] = MISSING
    kinds[matches(words, f"^(?:{_NUMBER})$")] = NUMBER
    kinds[matches(words, "^$")] = BLANK
    return kinds


def tidied(words: pa.Array) -> pa.Array:
    """Without padding, invisible characters, and the guards that keep text from being a formula."""
    if not pc.all(pc.string_is_ascii(words), min_count=0).as_py():
        # Normalising would turn the footnote in 4.25² into a digit.
        words = pc.replace_substring_regex(words, r"[\x{b2}\x{b3}\x{b9}\x{2070}-\x{2079}]", "*")
        words = pc.replace_substring_regex(pc.utf8_normalize(words, "NFKC"), r"\p{Cf}", "")
    words = pc.utf8_trim_whitespace(words)
    if matches(words, "^['=]").any():
        words = pc.replace_substring_regex(words, r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2")
    return words


def to_numbers(words: pa.Array, power: int = 0, thousands: str = "") -> NDArray[np.float64]:
    """Words of the kind NUMBER, times 10 ** `power`, each rounded once.

    Args:
        words: The numbers' texts.
        power: Added to the exponent, so that 0.0052827 times 100 is exactly 0.52827.
        thousands: The mark that groups digits in 1,234 or 1.234; by default both are decimal marks.
    """
    if thousands or not matches(words, r"^-?\d+(?:\.\d+)?$").all():
        words = pc.utf8_lower(words)
        mark = re.escape(thousands)
        for pattern, replacement in [
            (r"[ '’%+]|bps?", ""),
            ("[−–‐‒]", "-"),
            ("∞", "inf"),
            (r"^\((.*)\)$|^(.*)-$", r"-\1\2"),
            *([(rf"^(-?[1-9]\d?\d?){mark}(\d{{3}})$", r"\1\2")] if thousands else []),
        ]:
            words = pc.replace_substring_regex(words, pattern, replacement)
        for grouping, pattern in ((",", r",.*[.,]"), (".", r"\..*[.,]")):
            grouped = pa.array(matches(words, pattern))
            words = pc.if_else(grouped, pc.replace_substring(words, grouping, ""), words)
        words = pc.replace_substring(words, ",", ".")
    if not power:
        return _floats(words)
    special = matches(words, "[ei]")
    parts = [pa.scalar(text, words.type) for text in (f"e{power}", "")]
    values = np.empty(len(words))
    values[~special] = _floats(pc.binary_join_element_wise(words.filter(~special), *parts))
    values[special] = [float(Decimal(w).scaleb(power)) for w in words.filter(special).to_pylist()]
    return values


def thousands_mark(words: pa.Array) -> str | None:
    """The mark that groups digits, "" if none is needed, or None if 1,234 could be either."""
    unsure = matches(words, r"^\D*[1-9]\d?\d?[.,]\d{3}\D*$")
    if not unsure.any():
        return ""
    if len(grouped := words.filter(matches(words, rf"^\D*{_MANY_GROUPS}\D*$"))):
        return "," if "," in str(grouped[0]) else "."
    sure = words.filter(~unsure)
    if matches(sure, r",\d*[^.,]*$").any():
        return "."
    if matches(sure, r"\.").any():
        return ","
    return None if matches(words.filter(unsure), ",").any() else ""


def matches(words: pa.Array, pattern: str) -> NDArray[np.bool_]:
    found: Any = pc.match_substring_regex(words, pattern, ignore_case=True)
    return np.asarray(found.to_numpy(zero_copy_only=False), dtype=bool)


def _floats(words: pa.Array) -> NDArray[np.float64]:
    return np.array(pc.cast(words, pa.float64()).to_numpy(zero_copy_only=False))
