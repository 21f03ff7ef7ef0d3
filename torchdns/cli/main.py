"""Choosing the verb, and turning errors and warnings into single lines."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

from torchdns.errors import InputError
from torchdns.version import __version__

VERBS = {
    "train": "train a model with Lightning, and write a run folder",
    "fit": "estimate a model by any method, and write a run folder",
    "forecast": "forecast from a yield file or a run folder",
    "simulate": "draw future paths from a yield file or a run folder",
    "risk": "value a book of cash flows, and write a page of its risk",
    "report": "write a run folder's report.html again",
    "backtest": "score a model's forecasts out of sample",
    "describe": "show what a yield file holds",
    "download": "fetch published yields",
}
_USAGE = "\n".join(
    [
        "usage: torchdns VERB [options]",
        "\nYield-curve models as PyTorch modules.\n",
        *(f"  {verb:<10}{purpose}" for verb, purpose in VERBS.items()),
        "\n'torchdns VERB --help' lists a verb's options. Without DATA, a simulated panel is used.",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        _collect_garbage_rarely()
    verb, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if verb in ("-h", "--help", "--version"):
        print(f"torchdns {__version__}" if verb == "--version" else _USAGE)
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_warning, set())
            _run(verb, rest)
    except BrokenPipeError:
        return 1
    except InputError as error:
        _say("error", error)
        return 1
    except OSError as error:
        _say(
            "error",
            ": ".join(str(part) for part in (error.filename, error.strerror or error) if part),
        )
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0


def _collect_garbage_rarely() -> None:
    """The imports make a great many objects that stay, and each sweep of them is slow."""
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)


def _run(verb: str, arguments: list[str]) -> None:
    from jsonargparse import ArgumentParser

    from torchdns.cli.options.parsing import parse
    from torchdns.cli.options.text import reconfigure

    reconfigure(sys.stdout)
    reconfigure(sys.stderr)
    if verb not in VERBS:
        raise InputError(f"{verb!r} is not a verb; choose from {', '.join(VERBS)}")
    command = import_module(f"torchdns.cli.{verb}")
    parser = ArgumentParser(
        prog=f"torchdns {verb}", description=command.__doc__, exit_on_error=False
    )
    command.add_arguments(parser)
    command.run(parse(parser, arguments), parser)


def _show_warning(shown: set[str], message: Warning | str, *details: Any, **more: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"torchdns: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
