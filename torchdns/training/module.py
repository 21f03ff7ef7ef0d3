"""The LightningModule: any `KalmanFilter`, trained on its negative log-likelihood."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchdns.errors import InputError, require_count
from torchdns.estimation import FitResult
from torchdns.estimation.fitting import check_fittable, conclude
from torchdns.estimation.likelihood import find_start, judged
from torchdns.estimation.loading import build_model, check_same_model, check_version, restore_frozen
from torchdns.estimation.outcome import Outcome, Settings
from torchdns.estimation.parameters import free_count, networks_held
from torchdns.estimation.storage import FORMAT_VERSION, describe_model
from torchdns.kalman import FilterOutput, KalmanFilter
from torchdns.kalman.threads import serial_torch
from torchdns.training.best import BestPoint
from torchdns.training.checks import check_same_run, check_trainer
from torchdns.training.data import Batch, PanelDataModule
from torchdns.training.optimizers import default_optimizer, gradient_norm, lbfgs_step

OptimizerFactory = Callable[[Iterable[Any]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

# A gain in total log-likelihood below this is no progress.
_NO_PROGRESS = 1e-6
_LBFGS_PATIENCE = 3


class LikelihoodModule(LightningModule):
    """Trains `model` in place. The loss is the negative log-likelihood per observed cell.

    It logs `train_loss`, `log_likelihood`, `grad_norm`, `learning_rate` and `val_loss`, at accepted
    points only. Training ends at the best point: by validation loss if there is one, or else by
    training loss if every step sees all the data.

    Args:
        model: Any `KalmanFilter`.
        optimizer: Makes an optimiser from parameters, like `partial(Adam, lr=0.01)`. By default
            L-BFGS.
        lr_scheduler: Makes a scheduler from the optimiser. It steps once an epoch.
        starts: Training begins at the best point of `td.fit`'s global search, unless this is 1.
        seed: For that search.
        warm_start: Begin at the model's parameters, as it always does without a `PanelDataModule`.
        patience: Stop after this many epochs without progress. By default 3 for L-BFGS, else never.
    """

    def __init__(
        self,
        model: KalmanFilter | dict[str, Any],
        optimizer: OptimizerFactory | None = None,
        lr_scheduler: SchedulerFactory | None = None,
        *,
        starts: int | None = None,
        seed: int = 0,
        warm_start: bool = False,
        patience: int | None = None,
    ) -> None:
        super().__init__()
        # A checkpoint holds a description of the model in its place.
        self.model = build_model(model) if isinstance(model, dict) else model
        if not isinstance(self.model, KalmanFilter):
            raise InputError(f"the model must be a KalmanFilter, got {type(model).__name__}")
        if patience is not None:
            require_count("patience", patience)
        self.make_optimizer, self.make_scheduler = optimizer or default_optimizer, lr_scheduler
        self.settings, self.patience = Settings(starts, seed, warm_start=warm_start), patience
        self.save_hyperparameters(
            dict(starts=starts, seed=seed, warm_start=warm_start, patience=patience), logger=False
        )
        self.best = BestPoint(self.model)
        self.data: PanelDataModule | None = None
        self.history: dict[str, Any] = {"trace": [], "peaks": []}
        self.stop_reason = "training has not finished"
        self._batch: Batch | None = None
        self._validation = [0.0, 0.0]
        self._started = False
        self._recipe: dict[str, Any] = {}

    def forward(self, observations: Any, **options: Any) -> FilterOutput:
        return self.model.forward(observations, **options)

    def loss(self, batch: Batch) -> Tensor:
        """This process's loss. The mean over processes is the whole batch's."""
        observations, inputs, scored, cells = batch
        if scored is None:
            total = self.model.log_prob(observations, **inputs).sum()
        else:
            total = (self(observations, **inputs).log_likelihoods * scored).sum()
        return -total / cells

    @serial_torch()
    def start(self, data: PanelDataModule) -> None:
        """Move the model to its start, found on the training span. A first `fit` calls this."""
        data.bind(self.model)
        sample = data.training_sample()
        check_fittable(self.model, sample)
        self.model.settle()
        starts = self.settings.starts or (1 if self.settings.warm_start else None)
        with networks_held(self.model):
            if free_count(self.model):
                objective, best, self.history["peaks"] = find_start(
                    self.model, sample, self.settings, starts
                )
                objective.assign(best.point, self.model)
        self._started = True

    def run_identity(self) -> dict[str, Any]:
        """What must be the same when a run is resumed, once the optimiser has been made."""
        return {"data": self.data.fingerprint() if self.data else [], **self._recipe}

    @serial_torch()
    def result(self, panel: int = 0, finished: bool = True) -> FitResult:
        """The trained model as a `FitResult`, on one of the data module's panels.

        With `finished=False` it is a copy at the best point so far, and makes no claim to converge.
        """
        if self.data is None:
            raise InputError("a result needs a run on a PanelDataModule")
        model, sample = self.model, self.data.samples[panel]
        outcome = Outcome(False, self.stop_reason, [*self.history["trace"]], self.history["peaks"])
        if not finished:
            model = copy.deepcopy(model)
            model.load_state_dict(self.best.parameters or model.state_dict())
        elif free_count(model) == free_count(model, networks=False):
            outcome = judged(
                model, self.data.training_sample(), self.stop_reason, outcome.trace, outcome.peaks
            )
        fitted = self.data.training_dates(sample)
        outcome.details["fitted_dates"] = fitted if len(self.data.samples) == 1 else 0
        if self.data.validation:
            with torch.no_grad():
                densities = model.forward(sample.observations, **sample.inputs).log_likelihoods
            outcome.details["validation_log_likelihood"] = float(densities[fitted:].sum())
        return conclude(model, sample, "lightning", outcome)

    # Lightning's hooks, in the order that it calls them.

    def configure_callbacks(self) -> Callback:
        return self.best

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, PanelDataModule):
            self.data = data
            data.bind(self.model)
            if stage == "fit" and self.trainer.ckpt_path is None and not self._started:
                self.start(data)
        if stage == "fit":
            self.best.reset()

    def configure_optimizers(self) -> Any:
        parameters = [raw for raw in self.parameters() if raw.requires_grad]
        if not parameters:
            raise InputError("every parameter is frozen, so there is nothing to train")
        try:
            optimizer = self.make_optimizer(parameters)
            scheduler = self.make_scheduler(optimizer) if self.make_scheduler else None
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot make the optimizer or its scheduler: {error}") from error
        self._recipe = {
            "optimizer": type(optimizer).__name__,
            "lr": float(optimizer.defaults.get("lr") or 0),
            "lr_scheduler": type(scheduler).__name__ if scheduler else None,
        }
        if scheduler is None:
            return {"optimizer": optimizer}
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "monitor": "train_loss"},
        }

    def on_train_start(self) -> None:
        (optimizer,) = self.trainer.optimizers
        trainer = self.trainer
        batches, validates = trainer.num_training_batches, trainer.enable_validation
        check_trainer(trainer, optimizer, batches, validates, self.patience)
        if self.patience is None and isinstance(optimizer, LBFGS):
            self.patience = _LBFGS_PATIENCE
        self.stop_reason = "training has not finished"

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        self._batch = _as_batch(batch)
        return self._penalised_loss(self._batch)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        def closure() -> Any:
            # Lightning hands back the loss of the last accumulated batch, over their number.
            loss = optimizer_closure()
            self._accept(float(loss) * self.trainer.accumulate_grad_batches, optimizer)
            return loss

        if isinstance(optimizer, LBFGS):
            self._accept(lbfgs_step(optimizer, optimizer_closure, self.model), optimizer)
        else:
            optimizer.step(closure=closure)

    def validation_step(self, batch: Any, batch_index: int) -> None:
        batch = _as_batch(batch)
        self._validation[0] += float(self.loss(batch)) * batch.cells
        self._validation[1] += batch.cells

    def on_validation_epoch_end(self) -> None:
        total, cells = map(self._mean_over_processes, self._validation)
        self._validation = [0.0, 0.0]
        self._record("val_loss", total / cells, prog_bar=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self._score(total / cells, cells, "validation")

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    def on_train_epoch_end(self) -> None:
        # Lightning would step this kind after the checkpoint, and a resumed run would miss a step.
        if isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
            metrics = self.trainer.callback_metrics
            scheduler.step(metrics.get("val_loss", metrics.get("train_loss", math.inf)))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = describe_model(self.model)
        checkpoint["hyper_parameters"] = {
            **checkpoint.get("hyper_parameters", {}),
            "model": description,
        }
        checkpoint["torchdns"] = {
            "format_version": FORMAT_VERSION,
            "model": description,
            "history": self.history,
            "run": self.run_identity(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version("the checkpoint", checkpoint.get("torchdns"))
        saved = checkpoint["torchdns"]
        state = {
            name.removeprefix("model."): value
            for name, value in checkpoint["state_dict"].items()
            if name.startswith("model.")
        }
        check_same_model(self.model, saved["model"], state)
        restore_frozen(self.model, saved["model"])
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self.configure_optimizers()
            check_same_run(self.run_identity(), saved["run"])
        self.history, self._started = saved["history"], True
        # This stands only if the trainer's limits leave no epoch to run.
        self.stop_reason = "resumed at the trainer's limit"

    def on_train_end(self) -> None:
        if not self.trainer.should_stop:
            self.stop_reason = f"stopped at the trainer's limit, after {self.current_epoch} epochs"
        elif self.stop_reason == "training has not finished":
            self.stop_reason = "stopped by a callback or a time limit"
        if self._batch is not None and not self.trainer.enable_validation:
            # The last step's destination has not been scored yet.
            with torch.no_grad():
                self._note_training_loss(
                    self._mean_over_processes(float(self._penalised_loss(self._batch)))
                )
        self.best.restore()

    # Bookkeeping.

    def _penalised_loss(self, batch: Batch) -> Tensor:
        """The penalty is spread over the epoch's batches."""
        cells = batch.cells * self.trainer.world_size * self.trainer.num_training_batches
        return self.loss(batch) + torch.as_tensor(self.model.penalty()).sum() / cells

    def _accept(self, own_loss: float, optimizer: Optimizer) -> None:
        """Log the point at which the model stands; or stop, if it is beyond use."""
        assert self._batch is not None
        loss, norm = self._mean_over_processes(own_loss), gradient_norm(self.model)
        if not math.isfinite(loss + norm):
            if not self.history["trace"]:
                raise InputError("the likelihood is not finite at the start of training")
            self.model.zero_grad()
            self.best.restore()
            self._stop(
                "the loss diverged, so the best earlier point was kept; lower the learning rate"
            )
            return
        cells = self._batch.cells * self.trainer.world_size
        self.history["trace"].append(-loss * cells)
        self._record("train_loss", loss, prog_bar=True)
        self._record("log_likelihood", -loss * cells)
        self._record("grad_norm", norm)
        self._record("learning_rate", float(optimizer.param_groups[0]["lr"]))
        if not self.trainer.enable_validation:
            self._note_training_loss(loss, cells)
        elif not self.best.parameters:
            self.best.keep(math.inf)

    def _note_training_loss(self, loss: float, cells: float | None = None) -> None:
        if self.trainer.num_training_batches > 1:
            # Losses of different batches cannot be compared, so the latest usable point is best.
            if math.isfinite(loss):
                self.best.keep(loss)
        elif cells is None:
            self.best.offer(loss)
        else:
            self._score(loss, cells, "training")

    def _score(self, loss: float, cells: float, name: str) -> None:
        self.best.offer(loss, _NO_PROGRESS / cells)
        if self.patience is not None and self.best.idle >= self.patience:
            self._stop(f"stopped at the best {name} loss, unbeaten for {self.patience} epochs")

    def _stop(self, reason: str) -> None:
        self.stop_reason, self.trainer.should_stop = reason, True

    def _record(self, name: str, value: float, prog_bar: bool = False) -> None:
        # Every process already holds the same value.
        exact = torch.tensor(value, dtype=torch.float64, device=self.device)
        self.log(name, exact, prog_bar=prog_bar, batch_size=1, sync_dist=not self.training)

    def _mean_over_processes(self, value: float) -> float:
        own = torch.tensor(value, dtype=torch.float64, device=self.device)
        return float(self.trainer.strategy.reduce(own, reduce_op="mean"))


def _as_batch(batch: Any) -> Batch:
    """A `Batch` as it is; or a plain loader's tensor, which may come in a list of one."""
    if isinstance(batch, Batch):
        return batch
    observations = batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch
    if not isinstance(observations, Tensor):
        raise InputError(
            f"a batch must be a (..., dates, series) tensor, got {type(batch).__name__}"
        )
    return Batch(observations, {}, None, max(1, int((~observations.isnan()).sum())))
