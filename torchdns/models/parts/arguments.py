"""A model's arguments, as its class declares and documents them."""

import inspect
from typing import Any, NamedTuple


class Argument(NamedTuple):
    annotation: Any
    default: Any
    text: str


def arguments_of(kind: type) -> dict[str, Argument]:
    """A class's own, and then those that it passes on to its parent as `**options`."""
    from docstring_parser import google

    owner, *parents = [base for base in kind.__mro__ if "__init__" in vars(base)]
    texts = {own.arg_name: own.description or "" for own in google.parse(owner.__doc__).params}
    found, inherited = {}, {}
    for name, own in inspect.signature(owner, eval_str=True).parameters.items():
        if own.kind is own.VAR_KEYWORD:
            inherited = arguments_of(parents[0])
        elif own.kind is not own.VAR_POSITIONAL:
            found[name] = Argument(
                own.annotation, own.default, " ".join(texts.get(name, "").split())
            )
    return found | {name: own for name, own in inherited.items() if name not in found}


def needs_covariates(kind: type) -> bool:
    argument = arguments_of(kind).get("covariates")
    return argument is not None and argument.default is inspect.Parameter.empty
