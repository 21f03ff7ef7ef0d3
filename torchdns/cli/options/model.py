"""The options that say which model to build, and how to estimate it."""

import functools
import inspect
import operator
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import ClosedUnitInterval

from torchdns.cli.options.bonds import shown_maturities
from torchdns.data import BondPanel, YieldPanel
from torchdns.errors import InputError, require_choice
from torchdns.models import MODELS, YieldCurveModel
from torchdns.models.parts.arguments import Argument, arguments_of, needs_covariates

# Arguments that the data or another option give.
_NO_OPTIONS = ("maturities", "factor_names", "covariates", "surveys", "batch_shape", "seed")
_PLAIN_TYPES = (bool, int, float, str)


def add_model_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of options. Later ones win.")
    group = parser.add_argument_group("Model")
    group.add_argument(
        "--model.name",
        type=str,
        default="dns",
        help=f"Or --model: {', '.join(sorted(MODELS))}.",
    )
    for name, by_model in _class_options().items():
        group.add_argument(f"--model.{name}", type=_type_of(by_model), help=_help_of(by_model))
    group.add_argument(
        "--model.freeze",
        type=dict[str, Any],
        default={},
        help="Values to hold, as --model.freeze.decay 0.0609.",
    )
    group.add_argument(
        "--random_walk_weight",
        type=ClosedUnitInterval,
        default=0.0,
        help="Average forecasts with the random walk's, by this weight.",
    )
    group.add_argument("--starts", type=int | None, help="Climbs in the global search; 1 skips it.")
    group.add_argument("--seed", type=int, default=0, help="The same seed gives the same result.")


def add_estimator_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("Estimator")
    group.add_argument(
        "--method",
        type=str,
        default="mle",
        help="mle, newton, gradient-descent, em, two-step or gibbs; in a backtest also none.",
    )
    group.add_argument("--max_iterations", type=int | None, help="A cap on the iterations.")
    group.add_argument(
        "--options",
        type=dict[str, Any],
        default={},
        help="The method's own, as --options.draws 500.",
    )


def estimator_options(options: Namespace) -> dict[str, Any]:
    common = {name: options[name] for name in ("method", "starts", "seed", "max_iterations")}
    if shared := options.options.keys() & {*options.keys(), "warm_start", "progress"}:
        name = min(shared)
        raise InputError(f"--options is for the method's own options, and {name} is not one")
    return {**common, **options.options}


def model_class(options: Namespace) -> type[YieldCurveModel]:
    require_choice("--model", options.model.name, MODELS)
    return MODELS[options.model.name]


def build_model(options: Namespace, panel: YieldPanel | BondPanel) -> YieldCurveModel:
    kind, chosen = model_class(options), f"--model {options.model.name}"
    accepted = arguments_of(kind)
    given = {name: options.model[name] for name in _class_options()}
    given = {name: or_none(value) for name, value in given.items() if value is not None}
    if isinstance(panel, BondPanel):
        if not kind.takes_bonds or needs_covariates(kind):
            raise InputError(
                f"--bonds does not apply to {chosen}; fit dns, and use its zero_curves.csv"
            )
        given.setdefault("noise", "common")
    else:
        series = {"covariates": panel.covariate_names, "surveys": panel.survey_names}
        given |= {name: own for name, own in series.items() if own}
    if needs_covariates(kind) and "covariates" not in given:
        raise InputError(f"{chosen} needs its macro series: give --covariates FILE")
    if refused := given.keys() - accepted:
        name = min(refused, key=lambda own: (own not in _NO_OPTIONS, own))
        option = f"--{name}" if name in _NO_OPTIONS else f"--model.{name}"
        raise InputError(f"{option} does not apply to {chosen}")
    for name, value in (("dt", panel.dt), ("seed", options.seed)):
        if name in accepted:
            given.setdefault(name, value)
    model = kind(shown_maturities(options, panel), **given)
    for name, value in options.model.freeze.items():
        require_choice("--model.freeze", name, model.constrained)
        setattr(model.freeze(name), name, value)
    return model


def or_none(value: Any) -> Any:
    """An option that is not given is None already, so the value None is spelled "none"."""
    return None if isinstance(value, str) and value.lower() == "none" else value


def _class_options() -> dict[str, dict[str, Argument]]:
    """The arguments that take plain values, each by the models that have it."""
    options: dict[str, dict[str, Argument]] = {}
    for model, kind in sorted(MODELS.items(), key=lambda item: (item[0] != "dns", item[0])):
        for name, argument in arguments_of(kind).items():
            if name not in _NO_OPTIONS and _plain_types(argument):
                options.setdefault(name, {})[model] = argument
    return options


def _plain_types(argument: Argument) -> list[type]:
    """A choice is any text here, since the model's own refusal is the clearer one."""
    annotation = argument.annotation
    if annotation is inspect.Parameter.empty:
        annotation = type(argument.default)
    parts = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    types = [type(get_args(own)[0]) if get_origin(own) is Literal else own for own in parts]
    if NoneType in types and argument.default is not None:
        types.append(str)
    return [own for own in types if own in _PLAIN_TYPES]


def _type_of(by_model: dict[str, Argument]) -> Any:
    """Left unset, an option takes its class's default."""
    used = {own for argument in by_model.values() for own in _plain_types(argument)}
    return functools.reduce(operator.or_, [*(own for own in _PLAIN_TYPES if own in used), NoneType])


def _help_of(by_model: dict[str, Argument]) -> str:
    texts = {own.text: name for name, own in reversed(by_model.items()) if own.text}
    if len(texts) == len(by_model) > 1:
        return " ".join(f"For {name}: {text}" for text, name in texts.items())
    text = next((argument.text for argument in by_model.values() if argument.text), "")
    others = [name for name in sorted(MODELS) if name not in by_model]
    if len(others) > len(by_model):
        text += f" For {', '.join(by_model)}."
    elif others:
        text += f" Not for {', '.join(others)}."
    return text.strip()
