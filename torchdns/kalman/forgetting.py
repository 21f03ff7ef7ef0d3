"""Finding a model that reads its data and does not keep what it read in its memory."""

import copy
import warnings
import weakref
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import FitWarning
from torchdns.kalman.constrained import is_overridden
from torchdns.numerics.tensors import is_traced

_DATES, _CUT = 48, 40
#: For each model that has been looked at, whether it forgets.
_VERDICTS: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def warn_if_forgetful(model: Any, series: int, inputs: dict[str, Tensor]) -> None:
    """For a call that goes on from a state. A model is tried once, on made-up rows."""
    if not is_overridden(model, "derive_inputs") or is_traced() or model._like.is_meta:
        return
    if model not in _VERDICTS:
        _VERDICTS[model] = _forgets(model, series, inputs)
    if _VERDICTS[model]:
        warnings.warn(
            f"{type(model).__name__}.derive_inputs reads earlier rows that its memory does not "
            "keep, so a call from a state gives other numbers than one on all the data; return "
            "those rows in the memory, or use td.with_network",
            FitWarning,
            stacklevel=2,
        )


@torch.no_grad()
def _forgets(model: Any, series: int, inputs: dict[str, Tensor]) -> bool:
    like = model._like
    y = 3 + 0.3 * _wiggles((_DATES, series), like)
    given = {
        name: rows.flatten(0, -2)[:1] * (1 + 0.1 * _wiggles((_DATES, 1), like))
        for name, rows in inputs.items()
    }

    def derived(trial: Any, dates: slice, memory: Tensor | None) -> Any:
        return trial.derive_inputs(y[dates], {name: given[name][dates] for name in given}, memory)

    try:
        trial = stirred(model)
        whole, _ = derived(trial, slice(None), None)
        _, memory = derived(trial, slice(_CUT), None)
        late, _ = derived(trial, slice(_CUT, None), memory)
        tolerance = torch.finfo(like.dtype).eps ** 0.4
        return not all(
            torch.allclose(rows[..., _CUT:, :], late[name], tolerance, tolerance, equal_nan=True)
            for name, rows in whole.items()
        )
    except Exception as error:
        # The user's code may refuse made-up rows, or a copy. That must not stop the real call.
        warnings.warn(
            f"whether {type(model).__name__} can be served from a state could not be tried "
            f"({error}); run td.check_model on it",
            FitWarning,
            stacklevel=2,
        )
        return False


@torch.no_grad()
def stirred(model: Any) -> Any:
    """A copy for evaluation, whose weights at 0 have moved: a layer that starts so hides all."""
    other = copy.deepcopy(model).eval()
    for name, weights in other.named_parameters():
        if not name.startswith("constrained."):
            weights.add_(0.05 * _wiggles(weights.shape, weights) * (weights == 0))
    return other


def _wiggles(shape: Any, like: Tensor) -> Tensor:
    """Numbers without a pattern, that leave the user's random generator alone."""
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu").to(like)
