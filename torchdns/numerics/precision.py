"""Keeping reduced precision out of the filter: covariances survive neither autocast nor TF32."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchdns.numerics.internals import constant_in_traces

# Operations that multiply matrices, or whose derivatives do.
_PRODUCTS = frozenset(
    """matmul __matmul__ __rmatmul__ mm bmm addmm addmv baddbmm baddbmm_ einsum linalg_matrix_exp
    linalg_cholesky_ex linalg_inv_ex linalg_slogdet linalg_solve_ex linalg_solve_triangular
    """.split()  # noqa: SIM905
)


def precisely(like: Tensor, work: Callable[[], Any]) -> Any:
    """Do `work` so that tensors such as `like` keep all their digits in products."""
    if not like.is_meta and torch.is_autocast_enabled(like.device.type):
        with torch.autocast(like.device.type, enabled=False):
            return precisely(like, work)
    if like.dtype == torch.float32 and not like.is_mps and _tf32_is_allowed():
        with _WideProducts():
            return work()
    return work()


class _WideProducts(TorchFunctionMode):
    """Takes float32 products in float64.

    Switching TF32 off for a while would reach other threads, and would miss the backward pass.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "unflatten":
            # The method calls `super()`, which `torch.compile` cannot follow from here.
            func = torch.unflatten
        if name not in _PRODUCTS or not any(_is_single(value) for value in args):
            return func(*args, **kwargs)
        target = args[0] if name == "baddbmm_" else kwargs.pop("out", None)
        result = func(*(value.double() if _is_single(value) else value for value in args), **kwargs)
        if target is not None:
            return target.copy_(result)
        if isinstance(result, Tensor):
            return result.float()
        return type(result)([own.float() if own.is_floating_point() else own for own in result])


def _is_single(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


@constant_in_traces
def _tf32_is_allowed() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:
        # Torch refuses to answer once one of its newer `fp32_precision` settings differs.
        return True
