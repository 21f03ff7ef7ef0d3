"""A model as plain values, and back."""

import json
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError, ReadError
from torchdns.kalman import KalmanFilter
from torchdns.models import MODELS
from torchdns.models.base import QUOTE_DEFAULTS
from torchdns.models.parts.arguments import arguments_of


def describe_model(model: KalmanFilter) -> dict[str, Any]:
    """Plain values from which a model is rebuilt, if its class has a `name`."""
    return {
        "name": next((name for name, kind in MODELS.items() if type(model) is kind), None),
        "class": type(model).__name__,
        "hyperparameters": model.hyperparameters,
        "backend": model.backend,
        "dtype": str(model._like.dtype).removeprefix("torch."),
        "frozen": [name for name, raw in model.named_parameters() if not raw.requires_grad],
    }


def build_model(description: dict[str, Any]) -> KalmanFilter:
    """The model that `describe_model` described, before its parameters are loaded."""
    if description["name"] not in MODELS:
        raise ReadError(
            f"the saved model is a {description['class']}, which torchdns does not define; "
            "build one, and pass it as model="
        )
    model = MODELS[description["name"]](
        **description["hyperparameters"], backend=description["backend"]
    )
    return model.to(torch.float32 if description["dtype"] == "float32" else torch.float64)


def check_same_model(
    model: KalmanFilter, description: dict[str, Any], state: dict[str, Tensor]
) -> None:
    """Raise unless saved parameters mean in `model` what they meant when they were saved."""
    saved = QUOTE_DEFAULTS | description["hyperparameters"]
    for name, value in json.loads(json.dumps(QUOTE_DEFAULTS | model.hyperparameters)).items():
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


def restore_frozen(model: KalmanFilter, description: dict[str, Any]) -> None:
    for name, raw in model.named_parameters():
        raw.requires_grad_(name not in description["frozen"])
