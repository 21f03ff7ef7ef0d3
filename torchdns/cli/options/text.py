"""The encodings of config files and of the output, whatever the system's own is."""

import codecs
import io
import locale
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jsonargparse.typing

from torchdns.errors import ReadError


def reconfigure(stream: Any, encoding: str | None = None) -> None:
    """Let a stream write an escape, such as \\u56fd, for a character that its encoding lacks."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(encoding=encoding, errors="backslashreplace")


@contextmanager
def configs_as_utf8() -> Iterator[None]:
    """jsonargparse reads configs, and those that they name, in the locale's encoding.

    It has no setting for that, but all go through one method.
    """
    kind: Any = jsonargparse.typing.Path
    original, kind.read_text = kind.read_text, _read_config
    try:
        yield
    finally:
        kind.read_text = original


def _read_config(path: Any) -> str:
    content = Path(path).read_bytes()
    # Windows PowerShell's `>` writes UTF-16.
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        own = locale.getencoding()
    try:
        text = content.decode(own)
    except UnicodeDecodeError:
        raise ReadError(f"{path} is not UTF-8 text; save it as that") from None
    warnings.warn(f"{path} is not UTF-8, so it was read as {own}; save it as UTF-8", stacklevel=1)
    return text
