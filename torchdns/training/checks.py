"""Refusing a training run that would fail late, ignore a setting, or resume as something else."""

from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder, ModelPruning
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from torch import nn
from torch.optim import LBFGS, Optimizer

from torchdns.errors import InputError
from torchdns.kalman import KalmanFilter

_PRECISIONS = ("64-true", "32-true", "16-mixed", "bf16-mixed")
# What a run had, if its record does not say.
_UNSTATED: dict[str, Any] = {"scheduler_interval": "epoch", "loss": "likelihood"}


def callbacks_of(trainer: Any) -> list[Any]:
    """The trainer's own list, which Lightning does not declare to type checkers."""
    return trainer.callbacks


def check_setup(trainer: Trainer, model: KalmanFilter) -> None:
    """What no verb can work with. It is refused before Lightning converts or wraps the model."""
    if trainer.precision not in _PRECISIONS:
        raise InputError(f"covariances do not survive precision={trainer.precision}; use 32 or 64")
    if isinstance(trainer.strategy, DeepSpeedStrategy | FSDPStrategy | ModelParallelStrategy):
        raise InputError(
            f"{type(trainer.strategy).__name__} splits the parameters among processes, but the "
            "filter and the best point need them whole; use strategy='ddp'"
        )
    is_double = model._like.dtype == torch.float64 or trainer.precision == "64-true"
    if trainer.strategy.root_device.type == "mps" and is_double:
        raise InputError("Apple's MPS has no float64; use accelerator='cpu', or a float32 model")
    if _has(trainer, BatchSizeFinder) and trainer.training and not trainer.enable_validation:
        raise InputError("Lightning's batch size finder also tries validation, so it needs a span")
    if _has(trainer, ModelPruning):
        raise InputError(
            "ModelPruning renames parameters, so that checkpoints would not rebuild the model; "
            "prune a network with torch.nn.utils.prune after training"
        )


def check_optimizer(trainer: Trainer, optimizer: Optimizer) -> None:
    """What L-BFGS cannot work with, whatever the data."""
    if not isinstance(optimizer, LBFGS):
        return
    if trainer.world_size > 1:
        raise InputError(
            "L-BFGS is not safe under DDP: each process would search the line on its own loss. "
            "Use an optimizer that needs only the gradient, such as Adam"
        )
    if trainer.gradient_clip_val or getattr(trainer.precision_plugin, "scaler", None):
        raise InputError(
            "L-BFGS needs the true gradient; drop gradient_clip_val or precision=16-mixed, "
            "or use Adam"
        )
    if _has(trainer, LearningRateFinder):
        raise InputError("L-BFGS finds each step's length itself; to find a rate, use Adam")


def check_dropout(model: KalmanFilter, optimizer: Optimizer) -> None:
    if model._input_network is None or not isinstance(optimizer, LBFGS):
        return
    for layer in model._input_network.modules():
        is_dropout = isinstance(layer, nn.modules.dropout._DropoutNd)
        rate = getattr(layer, "p" if is_dropout else "dropout", 0)
        if layer.training and isinstance(rate, float) and rate > 0:
            raise InputError(
                "L-BFGS needs the same loss at every step, but the network has dropout; give an "
                "optimizer such as partial(torch.optim.Adam, lr=0.01)"
            )


def check_trainer(
    trainer: Trainer,
    optimizer: Optimizer,
    batches: float,
    validates: bool,
    patience: int | None,
    monitor: str | None,
) -> None:
    if isinstance(optimizer, LBFGS) and batches > 1:
        raise InputError("L-BFGS needs the same data at every step; drop batch_size, or use Adam")
    if validates:
        return
    if monitor == "val_loss":
        raise InputError("the scheduler monitors val_loss, which needs a validation span")
    if patience is not None and batches > 1:
        raise InputError("minibatches' losses cannot be compared, so patience needs validation")
    if any(stopper.monitor == "val_loss" for stopper in trainer.early_stopping_callbacks):
        raise InputError("early stopping on val_loss needs a validation span")


def check_same_run(present: dict[str, Any], saved: dict[str, Any]) -> None:
    """Raise unless a checkpoint's best loss and optimiser state mean the same in this run."""
    present, saved = _UNSTATED | present, _UNSTATED | saved
    differences = [
        f"{name}={saved[name]}"
        for name in present
        if name != "data" and name in saved and present[name] != saved[name]
    ]
    if len(present["data"]) != len(saved["data"]) or not np.allclose(
        present["data"], saved["data"], rtol=1e-10, atol=0
    ):
        differences.insert(0, "other data or another validation span")
    if differences:
        raise InputError(
            f"the checkpoint was trained with {', '.join(differences)}; resume with the run's own "
            "settings, as in --config RUN/config.yaml"
        )


def _has(trainer: Trainer, kind: type) -> bool:
    return any(isinstance(callback, kind) for callback in callbacks_of(trainer))
