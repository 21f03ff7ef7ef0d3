"""Refusing a training run that would fail late, ignore a setting, or resume as something else."""

from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch.optim import LBFGS, Optimizer

from torchdns.errors import InputError


def check_trainer(
    trainer: Trainer, optimizer: Optimizer, batches: float, validates: bool, patience: int | None
) -> None:
    if isinstance(optimizer, LBFGS):
        _check_lbfgs(trainer, batches)
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(f"covariances do not survive precision={trainer.precision}; use 32 or 64")
    if validates:
        return
    if patience is not None and batches > 1:
        raise InputError("minibatches' losses cannot be compared, so patience needs validation")
    if any(stopper.monitor == "val_loss" for stopper in trainer.early_stopping_callbacks):
        raise InputError("early stopping on val_loss needs a validation span")


def check_same_run(own: dict[str, Any], saved: dict[str, Any]) -> None:
    """Raise unless a checkpoint's best loss and optimiser state mean the same in this run."""
    differences = [
        f"{name}={saved[name]}" for name in own if name != "data" and own[name] != saved[name]
    ]
    if len(own["data"]) != len(saved["data"]) or not np.allclose(
        own["data"], saved["data"], rtol=1e-10, atol=0
    ):
        differences.insert(0, "other data or another validation span")
    if differences:
        raise InputError(
            f"the checkpoint was trained with {', '.join(differences)}; resume with the run's own "
            "settings, as in --config RUN/config.yaml"
        )


def _check_lbfgs(trainer: Trainer, batches: float) -> None:
    if trainer.world_size > 1:
        raise InputError(
            "L-BFGS is not safe under DDP: each process would search the line on its own loss. "
            "Use an optimizer that needs only the gradient, such as Adam"
        )
    if batches > 1:
        raise InputError("L-BFGS needs the same data at every step; drop batch_size, or use Adam")
    if trainer.gradient_clip_val:
        raise InputError("L-BFGS needs the true gradient; drop gradient_clip_val, or use Adam")
