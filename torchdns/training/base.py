"""What training shares whatever its loss: the start, the optimiser, checkpoints, the result."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, LightningModule, callbacks
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torchdns.errors import InputError, require_choice, require_count
from torchdns.estimation import FitResult
from torchdns.estimation.estimators.likelihood import find_start
from torchdns.estimation.fitting import check_fittable, conclude
from torchdns.estimation.outcome import Outcome, Settings
from torchdns.estimation.parameters import free_count, networks_held
from torchdns.estimation.sample import Sample
from torchdns.estimation.storage import (
    FORMAT_VERSION,
    build_model,
    check_same_model,
    check_version,
    describe_model,
    restore_settings,
)
from torchdns.kalman import FilterOutput, KalmanFilter
from torchdns.numerics.threads import serial_torch
from torchdns.training.batches import Batch, as_batch
from torchdns.training.best import BestPoint
from torchdns.training.checks import (
    callbacks_of,
    check_dropout,
    check_optimizer,
    check_same_run,
    check_setup,
    check_trainer,
)
from torchdns.training.data import PanelDataModule
from torchdns.training.handover import Handover, take_over
from torchdns.training.modes import evaluating
from torchdns.training.optimizers import default_optimizer, lbfgs_step
from torchdns.training.plateau import PlateauStepper
from torchdns.training.pooling import on_curve, other_doubts
from torchdns.training.progress import UNFINISHED, Progress, widened, widest_dtype
from torchdns.training.scoring import Scoring

OptimizerFactory = Callable[[Iterable[Any]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]

# Lightning 2.5 lacks the class.
_AVERAGING: Any = getattr(callbacks, "WeightAveraging", ())


class TrainingModule(LightningModule):
    """The base of `LikelihoodModule`, which describes the arguments, and `ForecastModule`."""

    #: Which cells count, and their loss.
    scoring: Scoring
    #: If set, as by Lightning's rate finder, it replaces the optimiser's own rate.
    lr: float | None = None
    #: The scored cells of the latest training batch, over all processes.
    step_cells: float = 1.0
    scheduler_interval: str = "epoch"
    scheduler_monitor: str | None = None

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
        scheduler_interval: Literal["epoch", "step"] = "epoch",
        scheduler_monitor: str | None = None,
    ) -> None:
        super().__init__()
        # A checkpoint holds a description of the model in its place.
        self.model = build_model(model) if isinstance(model, dict) else model
        if not isinstance(self.model, KalmanFilter):
            raise InputError(f"the model must be a KalmanFilter, got {type(model).__name__}")
        if patience is not None:
            require_count("patience", patience)
        require_choice("scheduler_interval", scheduler_interval, ("epoch", "step"))
        self.make_optimizer, self.make_scheduler = optimizer or default_optimizer, lr_scheduler
        self.scheduler_interval, self.scheduler_monitor = scheduler_interval, scheduler_monitor
        self.settings, self.patience = Settings(starts, seed, warm_start=warm_start), patience
        self.save_hyperparameters(
            dict(starts=starts, seed=seed, warm_start=warm_start, patience=patience), logger=False
        )
        self.best = BestPoint(self.model)
        self.data: PanelDataModule | None = None
        self.history: dict[str, Any] = {"trace": [], "peaks": []}
        self.stop_reason = UNFINISHED
        self._started = False
        self._recipe: dict[str, Any] = {}

    # What depends on the loss.

    def _penalized(self, loss: Tensor, batch: Batch) -> Tensor:
        """A training batch's loss with the model's penalty."""
        raise NotImplementedError

    def _judged(
        self, model: KalmanFilter, data: PanelDataModule, sample: Sample, finished: bool
    ) -> Outcome:
        """What a result on `sample` may claim of the run."""
        raise NotImplementedError

    def _bind(self, data: PanelDataModule) -> None:
        data.bind(self.model, self.scoring)

    def _step_logs(self, total: float) -> dict[str, float]:
        """Further logs of a step, from the sum of its cells' losses."""
        return {}

    # The model's steps.

    def forward(self, observations: Any, **options: Any) -> FilterOutput:
        return self.model.forward(observations, **options)

    def loss(self, batch: Batch) -> Tensor:
        """This process's loss. The mean over processes is the whole batch's."""
        raise NotImplementedError

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        batch = self.scoring.as_batch(batch)
        self.step_cells = batch.cells * self.trainer.world_size
        loss = self._penalized(self.loss(batch), batch)
        if self.best not in callbacks_of(self.trainer):
            # A tuner has set the callbacks aside. It compares losses by their ratio, which fails
            # below zero, so it gets the exponential's value with the loss's gradient.
            return loss + (loss.exp() - loss).detach()
        return loss

    def validation_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", self.scoring.as_batch(batch), dataloader_idx)

    def test_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._evaluate("test", self.scoring.as_batch(batch), dataloader_idx)

    def predict_step(self, batch: Any, batch_index: int, dataloader_idx: int = 0) -> Any:
        """The filter's output: the factors, and each date's one-step forecast."""
        batch = as_batch(batch)
        return self(batch.observations, **batch.inputs)

    def _evaluate(self, span: str, batch: Batch, loader: int) -> None:
        self._log_mean_loss(f"{span}_loss", self.loss(batch), batch)

    def _log_mean_loss(self, name: str, loss: Tensor, batch: Batch) -> None:
        cells = round(batch.cells * self.trainer.world_size)
        self.log(name, widened(loss), prog_bar=True, batch_size=cells, sync_dist=True)

    # Where a run starts, and what it ends with.

    @serial_torch()
    def start(self, data: PanelDataModule) -> None:
        """Move the model to its start, found on the training span. A first `fit` calls this."""
        self._bind(data)
        sample = data.training_sample()
        with evaluating(self.model):
            check_fittable(self.model, sample)
        self.model._settle()
        starts = self.settings.starts or (1 if self.settings.warm_start else None)
        with networks_held(self.model), evaluating(self.model):
            if free_count(self.model):
                objective, best, self.history["peaks"] = find_start(
                    self.model, sample, self.settings, starts
                )
                objective.assign(best.point, self.model)
        self._started = True

    @serial_torch()
    def result(self, panel: int = 0, finished: bool = True) -> FitResult:
        """The trained model as a `FitResult`, on one of the data module's panels.

        With `finished=False` it is a copy at the best point so far, and makes no claim to converge.
        """
        if self.data is None:
            raise InputError("a result needs a run on a PanelDataModule")
        model, sample = self.model, self.data.samples[panel]
        if widest_dtype(model._like.device) != torch.float64:
            model = copy.deepcopy(model).cpu()  # Results are worked out in float64.
        if not finished:
            model = copy.deepcopy(model)
            model.load_state_dict(self.best.parameters or model.state_dict())
        with evaluating(model):
            outcome = self._judged(model, self.data, sample, finished)
        if model._input_network is not None and self.best.is_the_start():
            outcome.notes.append(
                "no epoch beat the start, so the network has the weights that it began with"
            )
        if self.data.pooled:
            model = on_curve(model, sample.panel)
            outcome.details["panels"] = [curve.name for curve in self.data.samples]
            outcome.notes += other_doubts(self.data.samples, sample)
        fitted = self.data.training_dates(sample)
        outcome.details["fitted_dates"] = fitted if len(self.data.samples) == 1 else 0
        return conclude(model, sample, "lightning", outcome)

    # Lightning's hooks, in the order that it calls them.

    def configure_callbacks(self) -> list[Callback]:
        return [Progress(), self.best, PlateauStepper(), Handover()]

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        check_setup(trainer, self.model)
        if self.best not in callbacks_of(trainer):
            # A subclass has returned callbacks of its own in place of these.
            callbacks_of(trainer).extend(TrainingModule.configure_callbacks(self))
        # Other callbacks read a step's logs at the end of its batch, so those must be there.
        callbacks_of(trainer).sort(key=lambda callback: not isinstance(callback, Progress))
        data = getattr(trainer, "datamodule", None)
        data = data if isinstance(data, PanelDataModule) else None
        if data is not None:
            self._bind(data)
        if stage == "fit" or self.data is None:
            self.data = data
        if stage != "fit":
            return
        self.best.reset()
        if data is not None and trainer.ckpt_path is None and not self._started:
            self.start(data)
            for callback in callbacks_of(trainer):
                if isinstance(callback, _AVERAGING):
                    # It copied the model before the start was found.
                    callback.setup(trainer, self, stage)

    def configure_optimizers(self) -> Any:
        parameters = [raw for raw in self.parameters() if raw.requires_grad]
        if not parameters:
            raise InputError("every parameter is frozen, so there is nothing to train")
        try:
            optimizer = self.make_optimizer(parameters)
            if self.lr is not None:
                for group in optimizer.param_groups:
                    group["lr"] = self.lr
            scheduler = self.make_scheduler(optimizer) if self.make_scheduler else None
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot make the optimizer or its scheduler: {error}") from error
        if self._trainer is not None:
            check_optimizer(self.trainer, optimizer)
        check_dropout(self.model, optimizer)
        if self.scheduler_monitor and not isinstance(scheduler, ReduceLROnPlateau):
            raise InputError(f"only ReduceLROnPlateau can monitor {self.scheduler_monitor}")
        self._recipe = {
            "optimizer": type(optimizer).__name__,
            "lr": float(optimizer.defaults.get("lr") or 0),
            "lr_scheduler": type(scheduler).__name__ if scheduler else None,
            "scheduler_interval": self.scheduler_interval,
        }
        if scheduler is None:
            return {"optimizer": optimizer}
        config = {"interval": self.scheduler_interval, "monitor": "train_loss"}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **config}}

    def on_train_start(self) -> None:
        trainer = self.trainer
        batches, validates = trainer.num_training_batches, trainer.enable_validation
        check_trainer(
            trainer,
            trainer.optimizers[0],
            batches,
            validates,
            self.patience,
            self.scheduler_monitor,
        )

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        if isinstance(optimizer, LBFGS):
            lbfgs_step(optimizer, optimizer_closure, self.model)
        else:
            optimizer.step(closure=optimizer_closure)

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        # `PlateauStepper` steps that kind.
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()

    # Checkpoints.

    def run_identity(self) -> dict[str, Any]:
        """What must be the same when a run is resumed, once the optimiser has been made."""
        return {"data": self.data.fingerprint() if self.data else [], **self._recipe}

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
            "stop_reason": self.stop_reason,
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
        restore_settings(self.model, saved["model"])
        self.history, self._started = saved["history"], True
        self.stop_reason = saved.get("stop_reason", UNFINISHED)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self.configure_optimizers()
            check_same_run(self.run_identity(), saved["run"])
            # This stands only if the trainer's limits leave no epoch to run.
            self.stop_reason = "resumed at the trainer's limit"

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        self._started |= take_over(self, state_dict)
        return super().load_state_dict(state_dict, *args, **options)
