"""Questions to torch that only its private names answer.

Should a release of torch drop one, the answer is the cautious "yes": the filter then takes the
scan, which is slower and always right, and a warning says so.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _or_yes(question: _Function) -> _Function:
    @functools.wraps(question)
    def asked(*subject: Any) -> Any:
        try:
            return question(*subject)
        except AttributeError as error:
            warnings.warn(
                f"torch {torch.__version__} lacks a name that torchdns uses ({error}), so the CPU "
                "kernel and checks of values may be skipped; upgrade torchdns, or use an older "
                "torch",
                RuntimeWarning,
                stacklevel=2,
            )
            return True

    return cast(_Function, asked)


@_or_yes
def is_transformed() -> bool:
    """Whether `torch.func` or forward-mode differentiation is tracing the current call."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


@_or_yes
def is_jit_tracing() -> bool:
    return torch._C._is_tracing()


@_or_yes
def is_recorded() -> bool:
    """Whether `make_fx` or `torch.jit.trace` is writing the current call into a graph."""
    if torch._C._is_tracing():
        return True
    # Only in a mode can it be `make_fx`, whose module takes seconds to import.
    if not (torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack()):
        return False
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and proxies.get_proxy_mode() is not None


@_or_yes
def is_more_than_mapped() -> bool:
    """Whether any transform that traces the current call is no `vmap`."""
    return torch.autograd.forward_ad._current_level >= 0 or any(
        layer.key() != torch._C._functorch.TransformType.Vmap
        for layer in torch._C._functorch.get_interpreter_stack()
    )


@_or_yes
def has_hooks(module: nn.Module) -> bool:
    """Whether calling the module runs any hook, of its own or of all modules."""
    every = nn.modules.module
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or every._global_forward_hooks
        or every._global_forward_pre_hooks
        or every._global_backward_hooks
        or every._global_backward_pre_hooks
    )


def constant_in_traces(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the seconds that its import takes.

    Should torch rename the mark, `torch.compile` breaks its graph at the function.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_in_traces
def is_exporting() -> bool:
    """Whether `torch.export` is tracing. Traced itself, torch 2.7 says yes to any compiler."""
    return torch.compiler.is_exporting()


@_or_yes
def is_batched_gradient(gradient: Tensor) -> bool:
    """Whether this stands for many gradients, as under `is_grads_batched`."""
    return torch._C._functorch.is_legacy_batchedtensor(gradient)


def plain_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` outside `torch.func`, without the time that it spends looking for that."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]
