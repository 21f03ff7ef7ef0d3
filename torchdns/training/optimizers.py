"""The default optimiser, L-BFGS, and a safe step with it."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

# An infinite loss stalls torch's line search. One this much above the start just turns it back.
_REJECTION = 1e3
#: A strong Wolfe line search, and ten iterations a step.
LBFGS_OPTIONS: dict[str, Any] = {
    "max_iter": 10,
    "history_size": 50,
    "line_search_fn": "strong_wolfe",
    "tolerance_grad": 1e-12,
    "tolerance_change": 1e-15,
}


def default_optimizer(parameters: Iterable[Tensor]) -> Optimizer:
    return LBFGS(parameters, **LBFGS_OPTIONS)


def lbfgs_step(optimizer: Any, closure: Callable[[], Any], model: nn.Module) -> None:
    """One step that never ends at a worse point. The closure's last call is at that point."""
    for group in optimizer.param_groups:
        # Torch's default, 1.25 evaluations an iteration, can end a line search before it moves.
        group["max_eval"] = max(group["max_eval"], group["max_iter"] + 25)
    before, losses = snapshot(model), list[float]()

    def guarded() -> Tensor:
        loss: Tensor = closure()
        usable = math.isfinite(loss) and math.isfinite(gradient_norm(model))
        losses.append(float(loss) if usable else math.nan)
        if usable:
            return loss
        model.zero_grad(set_to_none=False)
        return torch.full_like(loss, losses[0] + _REJECTION)

    optimizer.step(closure=guarded)
    if not float(closure()) <= losses[0]:
        model.load_state_dict(before)
        optimizer.state.clear()
        closure()


def snapshot(model: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.state_dict().items()}


def gradient_norm(model: nn.Module) -> float:
    gradients = [raw.grad.flatten() for raw in model.parameters() if raw.grad is not None]
    return float(torch.cat(gradients).norm()) if gradients else 0.0
