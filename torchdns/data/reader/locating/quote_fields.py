"""Open, high, low, close, bid and ask: which of one instrument's fields is its yield."""

import re

from torchdns.data.labels import other_words

_ANCILLARY = re.compile(
    r"open|high|low|vol(?:ume|umen)?|change|chg|net|adj(?:usted)?|dividends|splits|var|variation"
    r"|eröffn\w*|hoch|tief|ouv\w*|haut|bas|apertura|abertura|m[aá]xim[oa]|massimo|m[ií]nim[oa]"
    r"|откр|макс|мин|изм|açılış|yüksek|düşük|fark|开盘|高|低|涨跌幅|始値|高値|安値|変化率"
    r"|시가|고가|저가|변동"
)
_YIELD = re.compile(r"(?:bid|ask|mid|a|b)?(?:yld|yield)|ytm")
_CLOSE = re.compile(r"close|last|price|settle|zuletzt|dernier|[uú]ltimo|цена|şimdi|收盘|終値|종가")
_OTHER_QUOTE = re.compile(r"bid|ask|mid|px|cnv|to|maturity|line")
# Headers that say "the value", and nothing of what it is the value of.
_PLAIN = re.compile(r"value|rate|obs|bond|percent")


def closing_quotes(rivals: list[list[str]]) -> list[int]:
    """Of one instrument's series, each given by its texts, those that may be its closing yield."""
    words = [_words(texts) for texts in rivals]
    own = _unshared(dict(enumerate(words)))
    kept = [at for at in own if not _has(_ANCILLARY, own[at])] or list(own)
    has_range = len(words) - len(kept) > 1
    own = _unshared({at: words[at] for at in kept})
    if has_range or all(map(_is_field, set().union(*own.values()))):
        yields = [at for at in kept if _has(_YIELD, own[at])]
        closes = [at for at in kept if _has(_CLOSE, own[at])]
        return yields or closes or kept
    return kept


def is_field(header: str) -> bool:
    """Whether a header, such as "Close" or "Yield (%)", leaves open what is quoted."""
    return all(_is_field(word) or _PLAIN.fullmatch(word) for word in _words([header]))


def _is_field(word: str) -> bool:
    return any(kind.fullmatch(word) for kind in (_ANCILLARY, _YIELD, _CLOSE, _OTHER_QUOTE))


def _words(texts: list[str]) -> set[str]:
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).replace("+/-", "change") for text in texts)
    return {word for text in spaced for word in other_words(text)}


def _unshared(words: dict[int, set[str]]) -> dict[int, set[str]]:
    shared = set.intersection(*words.values()) if words else set()
    return {at: own - shared for at, own in words.items()}


def _has(kind: re.Pattern[str], words: set[str]) -> bool:
    return any(map(kind.fullmatch, words))
