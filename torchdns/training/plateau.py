"""Stepping `ReduceLROnPlateau`."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchdns.errors import InputError

_TRAINING_LOGS = ("train_loss", "log_likelihood", "grad_norm")


class PlateauStepper(Callback):
    """Steps the scheduler only when what it monitors has a new value.

    Lightning would also count epochs without validation, and would step after the epoch's
    checkpoint, so that a resumed run missed a step.
    """

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._validated, self._steps = False, trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *details: Any) -> None:
        self._step(trainer, pl_module, "step")

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._validated = True
            self._step(trainer, pl_module, "step")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._step(trainer, pl_module, "epoch")

    def _step(self, trainer: Trainer, module: Any, interval: str) -> None:
        scheduler = module.lr_schedulers()
        if not isinstance(scheduler, ReduceLROnPlateau) or interval != module.scheduler_interval:
            return
        # LightningCLI's subclass of the scheduler names its own monitor.
        monitor = module.scheduler_monitor or getattr(scheduler, "monitor", None)
        monitor = monitor or ("val_loss" if trainer.enable_validation else "train_loss")
        waits = trainer.enable_validation and monitor not in _TRAINING_LOGS and not self._validated
        if waits or trainer.global_step == self._steps:
            return
        metrics = trainer.callback_metrics
        if monitor not in metrics:
            raise InputError(
                f"the scheduler monitors {monitor}, but the run logs {', '.join(sorted(metrics))}"
            )
        if scheduler.threshold_mode == "rel":
            # Torch takes the best value for positive. Below zero, no change would count as a gain.
            scheduler.threshold = math.copysign(scheduler.threshold, scheduler.best)
        scheduler.step(metrics[monitor])
        self._validated, self._steps = False, trainer.global_step
