"""The public interface as plain values: names, arguments, defaults, flags and shipped configs."""

import inspect
from importlib import import_module

from jsonargparse import ArgumentParser

from torchdns.cli.main import VERBS

PACKAGES = "kalman layers curves models data estimation training evaluation report".split()  # noqa: SIM905


def arguments(function):
    """`[name, kind]` for each argument, with its default as a third item if it has one."""
    return [
        [own.name, own.kind.name, *([] if own.default is own.empty else [repr(own.default)])]
        for own in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public members that torchdns defines. Hooks of torch and Lightning are theirs."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchdns")]
    theirs = [base for base in kind.__mro__ if base not in ours]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    return sorted(
        name for name in names if name == "forward" or not any(hasattr(b, name) for b in theirs)
    )


def names():
    """The arguments of each exported name and of its members; None for what takes none."""
    found = {}
    for package in ["torchdns", *(f"torchdns.{name}" for name in PACKAGES)]:
        for name in import_module(package).__all__:
            value, path = getattr(import_module(package), name), f"{package}:{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = arguments(value) if callable(value) and not is_error else None
            if inspect.isclass(value) and package != "torchdns":
                for member in members(value):
                    own = getattr(value, member)
                    is_method = inspect.isroutine(own) and callable(own)
                    found[f"{path}.{member}"] = arguments(own) if is_method else None
    return found


def flags(verb):
    """The default of each option of a verb, and of each positional under its place."""
    parser = ArgumentParser()
    import_module(f"torchdns.cli.{verb}").add_arguments(parser)
    positionals = [action for action in parser._actions if not action.option_strings]
    found = {f"positional {place}": None for place in range(len(positionals))}
    for action in parser._actions:
        for flag in action.option_strings:
            # The Trainer's options are Lightning's to keep.
            if not flag.startswith("--trainer.") and not flag.endswith(("+", ".help", "shtab")):
                found[flag] = repr(action.default)
    return found


def describe():
    return {"names": names(), "flags": {verb: flags(verb) for verb in VERBS}}
