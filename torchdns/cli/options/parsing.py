"""Parsing a verb's arguments as people type them."""

import json
import os
import re
import sys
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser, Namespace

from torchdns.cli.options.text import configs_as_utf8, reconfigure
from torchdns.errors import InputError
from torchdns.files import local_path

#: The type of an option that takes several items: `3M,1Y` or `3M 1Y`, or a list in a config.
ITEMS: Any = str | int | float | list[str | int | float] | None

_SWITCHES = ("--dayfirst", "--drop_outliers", "--to_zero")
_SHIPPED = Path(__file__).parents[2] / "configs"
_ALIASES = {
    "model": "model.name",
    "seed_everything": "seed",
    "lr_scheduler.monitor": "scheduler_monitor",
    "lr_scheduler.init_args.monitor": "scheduler_monitor",
    "lr_scheduler.interval": "scheduler_interval",
}
_LOCAL_PATHS = (
    *("data", "source", "panels", "covariates", "future_covariates", "run_dir"),
    *("bonds", "surveys", "cash_flows"),
    *("out", "paths_out", "report", "cache"),
)
_LIST_OPTIONS = ("--maturities", "--horizons", "--quantiles", "--given")
# A list goes on while the words begin like a number or a label such as M3, or are a scenario's.
_ITEM = re.compile(r"[A-Za-z]?\.?\d[\d.]*\s?[^\W\d_]*\d*[^\W\d_]*(,.*)?|.+@.+=.+")


def parse(parser: ArgumentParser, arguments: list[str]) -> Namespace:
    """Config files are read first, so that whatever is on the command line wins."""
    configs: list[str] = []
    rest: list[str] = []
    words = _with_surveys_joined([_respelled(word) for word in arguments])
    while words:
        word = words.pop(0)
        if word in ("--config", "--optimizer") and words:
            word = f"{word}={words.pop(0)}"
        elif word in _LIST_OPTIONS and words:
            word = f"{word}={words.pop(0)}"
            while words and _ITEM.fullmatch(words[0]):
                word += f",{words.pop(0)}"
        elif word in _SWITCHES and not (words and words[0].lower() in ("true", "false")):
            word += "=true"
        elif word.partition("=")[0] == "--panels":
            # It implies the model, unless a config or another option names one.
            configs.insert(0, "--model.name=adaptive")
        elif word.partition("=")[0] == "--print_config":
            # What it prints is a config file.
            reconfigure(sys.stdout, encoding="utf-8")
        if word.startswith("--config="):
            configs.append(f"--config={_config_file(word.removeprefix('--config='))}")
        else:
            rest.append(word)
    try:
        with configs_as_utf8():
            options = parser.parse_args(configs + _optimizer_first(parser, configs, rest) + rest)
    except ArgumentError as error:
        if "--model.name" in str(error) and "model" not in parser.get_defaults():
            raise InputError(
                f"{parser.prog} takes no --model: run torchdns fit with it, and give that folder"
            ) from None
        raise InputError(f"{_plain(str(error))} (see {parser.prog} --help)") from None
    if isinstance(name := options.get("model"), str):
        options.model = parser.get_defaults().model
        options.model.name = name
    for given in filter(None, map(options.get, _LOCAL_PATHS)):
        for path in given if isinstance(given, list) else [given]:
            local_path(str(path))
    return options


def items(value: Any) -> list[Any]:
    """The items of an `ITEMS` option, with numbers as numbers."""
    given = value if isinstance(value, list) else [] if value is None else [value]
    words = [word.strip() for item in given for word in str(item).split(",") if word.strip()]
    return [
        int(word) if word.isdecimal() else float(word) if re.fullmatch(r"\d*\.\d+", word) else word
        for word in words
    ]


def _with_surveys_joined(words: list[str]) -> list[str]:
    """Several survey files as one list, whether the option is repeated or lists them."""
    # Only if DATA came first can the words after a survey file not be DATA.
    data_came_first = bool(words) and not words[0].startswith("-")
    given: list[str] = []
    others, left = [], list(words)
    while left:
        option, has_value, value = (word := left.pop(0)).partition("=")
        if option != "--surveys" or not (has_value or left):
            others.append(word)
            continue
        given.append(value if has_value else left.pop(0))
        while data_came_first and left and not left[0].startswith("-"):
            given.append(left.pop(0))
    files = []
    for name in given:
        is_whole = name.startswith("[") or os.path.exists(name)  # noqa: PTH110 (it never raises)
        files += [name] if is_whole else name.split(",")
    if len(files) < 2:
        return words
    return [*others, f"--surveys={json.dumps(files, ensure_ascii=False)}"]


def _config_file(given: str) -> str:
    """The user's own file if there is one; else the shipped config of that name."""
    match = re.fullmatch(r"(?:configs[/\\])?([\w-]+)(?:\.yaml)?", given)
    path = local_path(given)
    if match is None or path.is_file():
        return given
    shipped = {file.stem: file for file in _SHIPPED.glob("*.yaml")}
    if match[1] not in shipped:
        raise InputError(
            f"--config {given} is neither a file nor one of {', '.join(sorted(shipped))}"
        )
    return str(shipped[match[1]])


def _optimizer_first(parser: ArgumentParser, configs: list[str], words: list[str]) -> list[str]:
    """The optimiser's class, where a setting such as `--optimizer.lr` would come before any."""
    own = [word for word in words if re.match(r"--optimizer(=|\.(?!help))", word)]
    if not own or own[0].startswith("--optimizer="):
        return []
    if named := [word for word in own if word.startswith("--optimizer=")]:
        return named[:1]
    if "optimizer" not in parser.get_defaults() or parser.parse_args(configs).optimizer:
        return []
    from torchdns.training.optimizers import LBFGS_OPTIONS

    default = {"class_path": "torch.optim.LBFGS", "init_args": LBFGS_OPTIONS}
    return [f"--optimizer={json.dumps(default)}"]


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
