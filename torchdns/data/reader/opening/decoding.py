"""Turning a text file's bytes into text."""

import codecs
import re

from torchdns.errors import ReadError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_EAST_ASIAN = ["cp932", "euc_jp", "gb18030", "cp950", "cp949"]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp850", "mac_roman", *_EAST_ASIAN]
_WIDE_BY_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


def decode(content: bytes) -> str:
    """The text, with "\\n" for every line end."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    encoding = marked or _wide_encoding(content[:4000])
    text = _attempt(content, encoding or "utf-8")
    if text is None and encoding is None:
        text = _attempt(content, _code_page(content))
    if text is None:
        raise ReadError(f"it is not valid {encoding or 'text'}; save it again as UTF-8")
    # Some Windows programs pad a file, or end it with Ctrl-Z.
    text = text.rstrip("\0\x1a")
    if text.count("\0") > len(text) / 300 + 1:
        raise ReadError("it is not text, an xlsx or xls workbook, or Parquet; save it as CSV")
    # A stray zero byte is harmless in a title, and must stay an error in a number.
    text = text.replace("\0", "\ufffd")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark: digits leave zero bytes in a fixed pattern."""
    zeros = [head[start::4].count(0) > len(head) / 8 for start in range(4)]
    return _WIDE_BY_ZEROS.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits look the same in every code page, and would drown the few lines that differ.
    lines = (line for line in content.splitlines() if not line.isascii())
    sample = b"\n".join(line for _, line in zip(range(200), lines, strict=False))
    # A header is too short for statistics, but "10年" comes out only in the right code page.
    for encoding in _EAST_ASIAN:
        if re.search(r"\d ?(?:[年년]|[ヶかカ个個개][月월])", _attempt(sample, encoding) or ""):
            return encoding
    western = _attempt(sample, "cp1252")
    if western is not None and not re.search(r"[^\x00-\x7f\xa0]{3}", western):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    # Latin-1 takes any bytes. A wrong letter can only spoil a word, never change a number.
    return "latin-1" if best is None else best.encoding


def _attempt(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None
