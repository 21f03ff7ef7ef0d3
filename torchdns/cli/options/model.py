"""The options that say which model to build, and how to estimate it."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import ClosedUnitInterval

from torchdns.errors import InputError, require_choice

if TYPE_CHECKING:
    from torchdns.data import YieldPanel
    from torchdns.models import YieldCurveModel

# Left unset, each takes its class's default.
_CLASS_OPTIONS: dict[str, tuple[Any, str]] = {
    "transition": (str, "full or diagonal."),
    "shocks": (str, "full or diagonal."),
    "noise": (str, "diagonal, full or ar1."),
    "backend": (str, "auto, reference, fused or scan."),
    "level": (str, "stationary or random-walk."),
    "diffuse_std": (float, "The width of a random-walk level's start, in percent."),
    "lowest_root": (float, "The lower bound of diagonal roots: -1 or 0."),
    "shrinkage": (
        float,
        "Pull the transition toward a random walk, with the weight of this many dates.",
    ),
    "white_noise_std": (float, "White noise on top of AR(1) noise, in percent."),
    "dt": (float, "Years between dates (continuous-time models). By default the data's."),
    "quotes": (str, "What the data are: zero or par yields."),
    "coupons": (int, "The coupons a year of par yields; 2 by default."),
    "lower_bound": (float | str, "In percent, or 'estimate' (shadow-rate); 0 by default."),
    "iterated": (bool, "For a nonlinear curve: false gives the plain extended Kalman filter."),
    "second_hump": (str, "longer or shorter (svensson)."),
    "hidden_size": (int, "The GRU's width (neural)."),
}


def add_model_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of options. Later ones win.")
    group = parser.add_argument_group("Model")
    group.add_argument(
        "--model.name",
        type=str,
        default="dns",
        help="Or --model: dns, adaptive, svensson, afns, shadow-rate, yields-macro, vasicek, "
        "correlated-vasicek, neural.",
    )
    for name, (kind, text) in _CLASS_OPTIONS.items():
        group.add_argument(f"--model.{name}", type=kind | None, help=text)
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
    for name in options.options.keys() & {*options.keys(), "warm_start", "progress"}:
        raise InputError(f"--options is for the method's own options, and {name} is not one")
    return {**common, **options.options}


def build_model(options: Namespace, panel: YieldPanel) -> YieldCurveModel:
    from torchdns.models import MODELS

    require_choice("--model", options.model.name, MODELS)
    kind = MODELS[options.model.name]
    accepted = _argument_names(kind)
    given = {
        name: options.model[name] for name in _CLASS_OPTIONS if options.model[name] is not None
    }
    if panel.covariate_names:
        given["covariates"] = panel.covariate_names
    elif options.model.name == "yields-macro":
        raise InputError("--model yields-macro needs its macro series: give --covariates FILE")
    for name in given.keys() - accepted:
        option = "--covariates" if name == "covariates" else f"--model.{name}"
        raise InputError(f"{option} does not apply to --model {options.model.name}")
    defaults = {
        name: value
        for name, value in (("dt", panel.dt), ("seed", options.seed))
        if name in accepted
    }
    model = kind(panel.maturities, **{**defaults, **given})
    for name, value in options.model.freeze.items():
        require_choice("--model.freeze", name, model.constrained)
        setattr(model.freeze(name), name, value)
    return model


def _argument_names(kind: type) -> set[str]:
    """A class's arguments, with those that it passes on to its parent as `**options`."""
    parameters = inspect.signature(kind).parameters
    return set(parameters) | (
        _argument_names(kind.__bases__[0]) if "options" in parameters else set()
    )
