"""Parsing a verb's arguments as people type them."""

import re
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from torchdns.errors import InputError

#: The type of an option that takes several items: `3M,1Y` or `3M 1Y`, or a list in a config.
ITEMS: Any = str | int | float | list[str | int | float] | None

_ALIASES = {"model": "model.name", "seed_everything": "seed"}
_SWITCHES = ("--dayfirst", "--drop_outliers")
_LIST_OPTIONS = ("--maturities", "--horizons", "--quantiles", "--given")
# A list goes on while the words begin like a number or a label such as M3, or are a scenario's.
_ITEM = re.compile(r"[A-Za-z]?\.?\d[\d.]*\s?[^\W\d_]*\d*[^\W\d_]*(,.*)?|.+@.+=.+")


def parse(parser: ArgumentParser, arguments: list[str]) -> Namespace:
    """Config files are read first, so that whatever is on the command line wins."""
    configs: list[str] = []
    rest: list[str] = []
    words = [_respelled(word) for word in arguments]
    while words:
        word = words.pop(0)
        if word == "--config" and words:
            word = f"{word}={words.pop(0)}"
        elif word in _LIST_OPTIONS and words:
            word = f"{word}={words.pop(0)}"
            while words and _ITEM.fullmatch(words[0]):
                word += f",{words.pop(0)}"
        elif word in _SWITCHES and not (words and words[0].lower() in ("true", "false")):
            word += "=true"
        (configs if word.startswith("--config=") else rest).append(word)
    try:
        options = parser.parse_args(configs + rest)
    except ArgumentError as error:
        raise InputError(f"{_plain(str(error))} (see {parser.prog} --help)") from None
    if isinstance(name := options.get("model"), str):
        options.model = parser.get_defaults().model
        options.model.name = name
    return options


def items(value: Any) -> list[Any]:
    """The items of an `ITEMS` option, with numbers as numbers."""
    given = value if isinstance(value, list) else [] if value is None else [value]
    words = [word.strip() for item in given for word in str(item).split(",") if word.strip()]
    return [
        int(word) if word.isdecimal() else float(word) if re.fullmatch(r"\d*\.\d+", word) else word
        for word in words
    ]


def _respelled(word: str) -> str:
    """Options take hyphens for underscores, and `--model` is short for `--model.name`."""
    match = re.fullmatch(r"--([\w.-]+)(=.*)?", word, re.DOTALL)
    if match is None:
        return word
    name = match[1].replace("-", "_")
    return f"--{_ALIASES.get(name, name)}{match[2] or ''}"


def _plain(message: str) -> str:
    """The option, the value and the first reason, out of jsonargparse's account of every type."""
    flat = " ".join(message.split())
    match = re.search(r'key "(.+?)".*?Errors: - (.+?)(?: - | Given value type).*value: (.*)', flat)
    if match is None:
        return flat
    name, reason, value = match.groups()
    reason = re.sub(r"a <class '(\w+)'>", r"type \1", reason)
    reason = reason.replace("a dot import path string", "a known class or an import path, not")
    return f"--{name} cannot be {value}. {reason}"
