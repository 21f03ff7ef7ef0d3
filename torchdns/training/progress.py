"""The record of a run: each optimiser step's logs, the trace, and why the run ended."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from torchdns.errors import InputError
from torchdns.training.optimizers import gradient_norm

UNFINISHED = "training has not finished"
DIVERGED = "the loss diverged, so the best earlier point was kept; lower the learning rate"


def widest_dtype(device: torch.device) -> torch.dtype:
    """Apple's MPS has no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def widened(loss: Tensor) -> Tensor:
    return loss.to(widest_dtype(loss.device))


def mean_over_processes(trainer: Trainer, value: Tensor | float) -> float:
    device = trainer.strategy.root_device
    own = torch.as_tensor(value, dtype=widest_dtype(device), device=device)
    return float(trainer.strategy.reduce(own.clone(), reduce_op="mean"))


class Progress(Callback):
    """Logs once per optimiser step, over all of its batches, and stops a run that diverges.

    It reads a step's outputs, which hold no trial point of a line search and no gradient scale.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.stop_reason = UNFINISHED
        self._steps = trainer.global_step
        self._batches: list[tuple[Tensor, float]] = []

    def on_before_optimizer_step(
        self, trainer: Trainer, pl_module: Any, optimizer: Optimizer
    ) -> None:
        self._rate = float(optimizer.param_groups[0]["lr"])
        if isinstance(optimizer, LBFGS):
            return
        self._norm, scaler = gradient_norm(pl_module), _scaler(trainer)
        if scaler is None and not math.isfinite(self._norm):
            # It would spoil the optimiser's state, and any average of the weights.
            pl_module.zero_grad()
        elif scaler is not None and optimizer.defaults.get("fused"):
            # Such an optimiser undoes the scale within its step.
            self._norm /= scaler.get_scale()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Lightning has divided the loss, and so its gradient, by this.
        accumulated = trainer.accumulate_grad_batches
        if outputs:
            self._batches.append((widened(outputs["loss"]) * accumulated, pl_module.step_cells))
        if trainer.global_step == self._steps or not self._batches:
            return
        batches, self._batches, self._steps = self._batches, [], trainer.global_step
        total = mean_over_processes(trainer, sum(loss * cells for loss, cells in batches))
        cells = mean_over_processes(trainer, sum(cells for _, cells in batches))
        norm = gradient_norm(pl_module) if isinstance(trainer.optimizers[0], LBFGS) else self._norm

        # A scaler skips a step whose gradient overflows, and lowers its scale.
        if not (math.isfinite(total) and (math.isfinite(norm) or _scaler(trainer))):
            if not pl_module.history["trace"]:
                name = pl_module.scoring.name
                raise InputError(f"the {name} is not finite at the start of training")
            pl_module.best.restore()
            pl_module.stop_reason, trainer.should_stop = DIVERGED, True
            return
        pl_module.history["trace"].append(-total)
        logs = {
            "train_loss": total / cells,
            **pl_module._step_logs(total),
            "grad_norm": norm * accumulated / len(batches),
            "learning_rate": self._rate,
        }
        for name, value in logs.items():
            if math.isfinite(value):
                exact = torch.tensor(value, dtype=widest_dtype(pl_module.device))
                pl_module.log(name, exact, prog_bar=name == "train_loss", batch_size=1)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.should_stop:
            epochs = trainer.current_epoch
            pl_module.stop_reason = f"stopped at the trainer's limit, after {epochs} epochs"
        elif pl_module.stop_reason == UNFINISHED:
            pl_module.stop_reason = "stopped by a callback or a time limit"


def _scaler(trainer: Trainer) -> Any:
    return getattr(trainer.precision_plugin, "scaler", None)
