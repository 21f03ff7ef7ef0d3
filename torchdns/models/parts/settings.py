"""A model's settings besides its constructor's call: those of its class, and those assigned later.

A setting is live if the model reads it at every call, as it does `dt`. Any other, such as `noise`,
decided which parameters there are, and so is fixed.
"""

import functools
import inspect
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar, cast

from torch import Tensor, nn

from torchdns import limits
from torchdns.errors import InputError, require_choice, require_count, require_positive
from torchdns.kalman import KalmanFilter
from torchdns.kalman.backends import BACKENDS

#: Live settings that `hyperparameters` hold only while they differ from these values.
QUOTE_DEFAULTS: dict[str, Any] = {"quotes": "zero", "coupons": 2, "iterated": True}
LIVE_NUMBERS = ("dt", "shrinkage", "diffuse_std")
# A subclass may mean something else by an argument's name, such as `level`. These are the names
# that the constructors set on the model, where they would hide the class's own value.
_DECLARABLE = (*QUOTE_DEFAULTS, *LIVE_NUMBERS, "backend", "noise", "lowest_root", "batch_shape")
_NAMES_OF_SERIES = {"covariate_names": "covariates", "survey_names": "surveys"}
_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


def is_ours(definition: Any) -> bool:
    """Whether torchdns defines this class or function."""
    return str(getattr(definition, "__module__", "")).startswith("torchdns.")


def declared_by(kind: type) -> dict[str, Any]:
    """The settings that a user's class states in its body, such as `iterated = False`."""
    declared = {}
    for name in (*_DECLARABLE, *getattr(kind, "_kept_in_state", ())):
        owner = next((base for base in kind.__mro__ if name in vars(base)), None)
        if owner is None or is_ours(owner):
            continue
        if isinstance(value := vars(owner)[name], str | Real | tuple | None):
            declared[name] = value
    return declared


def with_class_defaults(constructor: _Constructor) -> _Constructor:
    """The constructor, with what the class declares in place of the defaults of its signature."""
    names = list(inspect.signature(constructor).parameters)[1:]

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **options: Any) -> None:
        declared = declared_by(type(self))
        defaults = {name: declared[name] for name in names[len(args) :] if name in declared}
        constructor(self, *args, **defaults | options)

    return cast(_Constructor, construct)


def checked_quote_setting(name: str, value: Any) -> Any:
    if name == "quotes":
        require_choice(name, value, ("zero", "par"))
    elif name == "coupons":
        require_count(name, value, maximum=limits.COUPONS)
    return type(QUOTE_DEFAULTS[name])(value)


def check_assignment(model: KalmanFilter, name: str, value: Any) -> None:
    """Refuse a value that the constructor would refuse, and any change of a fixed setting.

    A subclass with a constructor of its own may use these names for other things, and is let be.
    """
    if not is_ours(type(model).__init__) or isinstance(value, Tensor | nn.Module):
        return
    built_with = model.hyperparameters
    if name == "backend":
        require_choice(name, value, BACKENDS)
    elif name == "dt":
        if value is not None or getattr(model, "in_continuous_time", False):
            require_positive(name, value)
    elif name in LIVE_NUMBERS:
        require_positive(name, value, or_zero=name == "shrinkage")
    elif model._layer(name) is None:
        fixed = {"surveys": [], **built_with}
        fixed |= {
            key: vars(model)[key] for key in ("noise", *_NAMES_OF_SERIES) if key in vars(model)
        }
        if name in fixed and _as_list(value) != _as_list(fixed[name]):
            raise InputError(
                f"cannot assign {name}={value!r}, since the model was built around "
                f"{fixed[name]!r}; build another with {_NAMES_OF_SERIES.get(name, name)}={value!r}"
            )


def assigned_settings(model: KalmanFilter) -> dict[str, Any]:
    """The live settings in which a model has moved on from its `hyperparameters`."""
    names = ["iterated", "max_passes"]
    names += [name for name in LIVE_NUMBERS if name in model.hyperparameters or name == "dt"]
    quoting = QUOTE_DEFAULTS if "quotes" in vars(model) else {}
    built_with = quoting | model.hyperparameters
    assigned = {}
    for name in filter(vars(model).__contains__, names):
        value = vars(model)[name]
        if getattr(value, "ndim", None) == 0:
            value = value.item()
        if isinstance(value, int | float) and value != built_with.get(name):
            assigned[name] = value
    return assigned


def _as_list(value: Any) -> Any:
    """So that a tuple, an array and a list of the same items are equal."""
    return list(value) if hasattr(value, "__len__") and not isinstance(value, str) else value
