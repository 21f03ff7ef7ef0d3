"""Remembering the best parameters that a training run has seen, and ending the run there."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn
from torch.optim import LBFGS

from torchdns.errors import InputError
from torchdns.training.batches import Batch
from torchdns.training.modes import evaluating
from torchdns.training.optimizers import snapshot
from torchdns.training.progress import DIVERGED, mean_over_processes, widened

# A gain in the loss per cell below this is no progress.
_NO_PROGRESS = 1e-10
_LBFGS_PATIENCE = 3


class BestPoint(Callback):
    """The lowest loss so far, with its parameters. It is part of every checkpoint.

    The start, each validation and the end are scored by validation loss. Without one, the start
    and each epoch's end are scored by the loss of the whole training span.
    """

    _first: dict[str, Tensor]  # the parameters before the first step
    _last: dict[str, Tensor]  # and after the latest epoch

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.reset()

    def reset(self) -> None:
        self.loss = math.inf
        self.parameters: dict[str, Tensor] = {}
        #: The scores since one last gained more than the tolerance.
        self.idle = 0

    def is_the_start(self) -> bool:
        """Whether training took steps, and yet the best point is the one before them."""
        first, last = getattr(self, "_first", {}), getattr(self, "_last", {})
        if not (first and self.parameters):
            return False
        has_moved = not all(torch.equal(first[name], last[name]) for name in first)
        return has_moved and all(torch.equal(first[name], self.parameters[name]) for name in first)

    def restore(self) -> None:
        if self.parameters:
            self.model.load_state_dict(self.parameters)

    @contextmanager
    def in_the_model(self) -> Iterator[None]:
        """Put the best parameters in the model for a while."""
        current = snapshot(self.model)
        try:
            self.restore()
            yield
        finally:
            self.model.load_state_dict(current)

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "parameters": self.parameters, "idle": self.idle}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    # With validation. Lightning's sanity check, made whole, scores the start.

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._sanity_steps, self._validated_at = trainer.num_sanity_val_steps, -1
        self._scores_start = not self.parameters
        if self._scores_start:
            trainer.num_sanity_val_steps = math.inf

    def on_validation_batch_end(self, trainer: Trainer, pl_module: Any, *details: Any) -> None:
        # A callback that averages puts its weights in the model only while batches are validated.
        self._validated = snapshot(self.model)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn != "fit" or (trainer.sanity_checking and not self._scores_start):
            return
        if (loss := trainer.callback_metrics.get("val_loss")) is None:
            raise InputError(
                "the best point is picked by val_loss, so a fit takes one validation loader, and "
                "validation_step must log that name"
            )
        self._validated_at = trainer.global_step
        self._offer(trainer, pl_module, float(loss), self._validated)

    # Without.

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._first:
            return
        self._first = snapshot(self.model)
        if not trainer.enable_validation:
            self._compare(trainer, pl_module, _training_span(trainer, pl_module, batch) or [batch])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        ends = trainer.should_stop or trainer.global_step == trainer.max_steps
        if trainer.enable_validation or not (trainer.is_last_batch or ends):
            return
        span = _training_span(trainer, pl_module, batch)
        loss = _mean_loss(trainer, pl_module, span or [batch])
        if span is None and math.isfinite(loss):
            # Losses of different batches cannot be compared, so the latest usable point is best.
            self.loss = math.inf
        self._offer(trainer, pl_module, loss, snapshot(self.model))

    # Either way.

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._first = {}
        self._last = snapshot(self.model)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._last = snapshot(self.model)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        final, first, last = snapshot(self.model), self._first or self._last, self._last
        replaced = not all(torch.equal(final[name], last[name]) for name in final)
        if replaced and pl_module.stop_reason != DIVERGED:
            # A callback has put averaged weights in the model. What never moved, such as a frozen
            # parameter, is freed of the average's rounding.
            fixed = {name: last[name] for name in last if torch.equal(first[name], last[name])}
            self.parameters = final | fixed
            pl_module.stop_reason += ", with the weights that a callback left"
        elif trainer.enable_validation and self._validated_at != trainer.global_step:
            loader = pl_module.data.val_dataloader() if pl_module.data else trainer.val_dataloaders
            if loader is not None:
                self._compare(trainer, pl_module, loader[0] if isinstance(loader, list) else loader)
        self.restore()

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.num_sanity_val_steps = self._sanity_steps
        # A run that is resumed at its limit does not train, and so has had no `on_train_end`.
        self.restore()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        # Ctrl-C may fall inside a line search, at a trial point.
        if trainer.state.fn == "fit":
            self.restore()

    def _compare(self, trainer: Trainer, module: Any, batches: Any) -> None:
        """Score both the best point and the model's own on these batches, and keep the better."""
        if self.parameters:
            with self.in_the_model():
                self.loss = _mean_loss(trainer, module, batches)
        if (loss := _mean_loss(trainer, module, batches)) < self.loss:
            self.loss, self.parameters = loss, snapshot(self.model)

    def _offer(self, trainer: Trainer, module: Any, loss: float, point: dict[str, Tensor]) -> None:
        self.idle = 0 if loss < self.loss - _NO_PROGRESS else self.idle + 1
        if loss < self.loss or not self.parameters:
            self.loss, self.parameters = min(self.loss, loss), point
        default = _LBFGS_PATIENCE if isinstance(trainer.optimizers[0], LBFGS) else math.inf
        patience = module.patience or default
        if self.idle >= patience and module.stop_reason != DIVERGED:
            name = "validation" if trainer.enable_validation else "training"
            each_epoch = (trainer.check_val_every_n_epoch, trainer.val_check_interval) == (1, 1)
            unit = "epochs" if each_epoch or not trainer.enable_validation else "validations"
            module.stop_reason = f"stopped at the best {name} loss, unbeaten for {patience} {unit}"
            trainer.should_stop = True


def _training_span(trainer: Trainer, module: Any, batch: Any) -> Any:
    """Batches that hold the whole training span; None for a plain loader of several."""
    if module.data is not None and isinstance(batch, Batch):
        whole = batch.per_epoch == 1 and module.data.window is None
        return [batch] if whole else module.data.span_dataloader()
    return [batch] if trainer.num_training_batches == 1 else None


@torch.no_grad()
def _mean_loss(trainer: Trainer, module: Any, batches: Any) -> float:
    """The run's criterion on these batches: the validation's loss, or else the training's."""
    total: Tensor | float = 0.0
    cells = 0.0
    with evaluating(module):
        for index, batch in enumerate(batches):
            if trainer.enable_validation:
                batch = module.scoring.as_batch(batch)
                loss, weight = module.loss(batch), batch.cells
            else:
                loss, weight = module.training_step(batch, index), module.step_cells
            total += widened(loss["loss"] if isinstance(loss, Mapping) else loss) * weight
            cells += weight
    return mean_over_processes(trainer, total) / mean_over_processes(trainer, cells)
