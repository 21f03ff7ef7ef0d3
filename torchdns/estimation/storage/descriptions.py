"""A model as plain values, and back."""

import inspect
import json
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError, ReadError
from torchdns.kalman import KalmanFilter
from torchdns.models import MODELS, YieldCurveModel
from torchdns.models.parts.arguments import arguments_of
from torchdns.models.parts.settings import (
    LIVE_NUMBERS,
    QUOTE_DEFAULTS,
    assigned_settings,
    declared_by,
)


def describe_model(model: KalmanFilter) -> dict[str, Any]:
    """Plain values from which a model is rebuilt, if its class has a `name`."""
    name = next((name for name, kind in MODELS.items() if type(model) is kind), None)
    context = _context_of(model)
    return {
        "name": name if context is None else None,
        **({} if context is None else {"context": context}),
        "class": type(model).__name__,
        "hyperparameters": model.hyperparameters,
        "assigned": assigned_settings(model),
        "backend": model.backend,
        "dtype": str(model._like.dtype).removeprefix("torch."),
        "frozen": [name for name, raw in model.named_parameters() if not raw.requires_grad],
    }


def _context_of(model: KalmanFilter) -> int | None:
    """That of a model `with_network`."""
    return None if model._input_network is None else int(model._input_network.context)


def build_model(description: dict[str, Any]) -> KalmanFilter:
    """The model that `describe_model` described, before its parameters are loaded."""
    if "context" in description:
        raise ReadError(
            f"the saved {description['class']} has a network, whose code is not saved; pass "
            f"model=td.with_network(model, network, context={description['context']})"
        )
    if description["name"] not in MODELS:
        raise ReadError(
            f"the saved model is a {description['class']}, which torchdns does not define; "
            "build one, and pass it as model="
        )
    kind, arguments = MODELS[description["name"]], description["hyperparameters"]
    # A class has the settings of quotes even if its constructor does not take them.
    taken = {
        name: value
        for name, value in arguments.items()
        if name not in QUOTE_DEFAULTS or _takes(kind, name)
    }
    try:
        model = kind(**taken, backend=description["backend"])
    except TypeError as error:
        raise ReadError(
            f"a {description['class']} cannot be built from its hyperparameters ({error}); build "
            "one, and pass it as model="
        ) from error
    for name, default in QUOTE_DEFAULTS.items():
        setattr(model, name, arguments.get(name, default))
    present = assigned_settings(model)
    for name, value in description.get("assigned", {}).items():
        if present.get(name) != value:
            setattr(model, name, value)
    return model.to(torch.float32 if description["dtype"] == "float32" else torch.float64)


def _takes(kind: type, name: str) -> bool:
    parameters = inspect.signature(kind).parameters
    return name in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def check_same_model(
    model: KalmanFilter, description: dict[str, Any], state: dict[str, Tensor]
) -> None:
    """Raise unless saved parameters mean in `model` what they meant when they were saved."""
    if (context := description.get("context")) != _context_of(model):
        wanted = "no network" if context is None else f"a network with context={context}"
        raise InputError(f"the saved model has {wanted}, unlike this one")
    saved = QUOTE_DEFAULTS | description["hyperparameters"]
    given = QUOTE_DEFAULTS | model.hyperparameters
    # Up to release 0.3.0, only what the constructor was called with was saved.
    if "assigned" in description:
        saved |= {name: value for name, value in description["assigned"].items() if name in given}
        given |= {name: value for name, value in assigned_settings(model).items() if name in given}
    overruled = _overruled(model, description)
    for name, value in json.loads(json.dumps(given | overruled)).items():
        if saved.get(name, value) != value and not _yields_to_the_state(model, name):
            raise InputError(f"the saved model has {name}={saved[name]!r}, and this one {value!r}")
    if _shapes(model.state_dict()) != _shapes(state):
        raise InputError(
            f"this model's parameters are not those of the saved {description['class']}"
        )


def _yields_to_the_state(model: KalmanFilter, name: str) -> bool:
    """A setting that travels in the state dict needs no repeating by whoever loads that."""
    if name not in getattr(model, "_kept_in_state", ()):
        return False
    argument = arguments_of(type(model)).get(name)
    return argument is None or model.hyperparameters[name] == argument.default


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size | None]:
    """A module's extra state is its own to read, in whatever shape a release wrote it."""
    return {
        name: None if name.endswith("_extra_state") else value.shape
        for name, value in state.items()
    }


def _overruled(model: KalmanFilter, description: dict[str, Any]) -> dict[str, Any]:
    """The saved values of settings that the class declares, as release 0.3.0 ignored those."""
    if "assigned" in description or not isinstance(model, YieldCurveModel):
        return {}
    saved = QUOTE_DEFAULTS | description["hyperparameters"]
    return {
        name: saved[name]
        for name, value in declared_by(type(model)).items()
        if name in saved
        and name in (*QUOTE_DEFAULTS, *LIVE_NUMBERS)
        and getattr(model, name) == value
    }


def restore_settings(model: KalmanFilter, description: dict[str, Any]) -> None:
    """What no state dict holds: assigned settings, and which parameters are frozen."""
    present = assigned_settings(model)
    for name, value in (_overruled(model, description) | description.get("assigned", {})).items():
        # A run may be opened with more passes than it had.
        if present.get(name) != value and not (name == "max_passes" and name in present):
            setattr(model, name, value)
    for name, raw in model.named_parameters():
        raw.requires_grad_(name not in description["frozen"])
