"""Questions to torch that only its private names answer.

Should a release of torch drop one, the answer is the cautious "yes": the filter then takes the
scan, which is slower and always right, and a warning says so.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor


def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is tracing the current call."""
    return _or_yes(
        lambda: (
            torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
        )
    )


def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether this stands for many gradients, as under `is_grads_batched`."""
    return _or_yes(lambda: torch._C._functorch.is_legacy_batchedtensor(gradient))


def _or_yes(question: Callable[[], bool]) -> bool:
    try:
        return question()
    except AttributeError as error:
        warnings.warn(
            f"torch {torch.__version__} lacks a name that torchdns uses ({error}), so the CPU "
            "kernel and checks of values may be skipped; upgrade torchdns, or use an older torch",
            RuntimeWarning,
            stacklevel=2,
        )
        return True
