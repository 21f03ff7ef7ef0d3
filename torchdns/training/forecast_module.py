"""Any `KalmanFilter`, trained on a score of its forecasts from every date."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchdns.errors import InputError, require_choice, require_count
from torchdns.estimation.outcome import Outcome
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.horizons import Horizon, as_time, dates_in, steps_in
from torchdns.models import YieldCurveModel
from torchdns.training.base import OptimizerFactory, SchedulerFactory, TrainingModule
from torchdns.training.batches import Batch
from torchdns.training.data import PanelDataModule
from torchdns.training.modes import evaluating
from torchdns.training.progress import widest_dtype
from torchdns.training.scoring import Forecasts

LOSSES = {"crps": "CRPS", "log_score": "log score"}


class ForecastModule(TrainingModule):
    """Trains `model` in place, on the mean score of its forecasts from every date.

    It starts, logs, resumes and ends as a `LikelihoodModule` does. In place of `log_likelihood` it
    logs each horizon's loss beside the random walk's: `val_crps/6` and `val_crps/6_random_walk`.

    Args:
        model: Any `KalmanFilter`. Of a yield-curve model's series, only the yields are scored.
        horizons: A list of dates ahead, or of times such as "6M". A single one means 1 to it.
        loss: "crps", or "log_score" for the negative log density of each outcome by itself.
        optimizer: Makes an optimiser from parameters, like `partial(Adam, lr=0.01)`. By default
            L-BFGS.
        lr_scheduler: Makes a scheduler from the optimiser.
        warm_up: A forecast counts once it has this many dates with data, and the model's
            `least_dates`.
        **options: The other keywords of `LikelihoodModule`, such as `starts` and `patience`.
    """

    scoring: Forecasts

    def __init__(
        self,
        model: KalmanFilter | dict[str, Any],
        horizons: Horizon | Sequence[Horizon] = (1, 6, 12),
        loss: Literal["crps", "log_score"] = "crps",
        optimizer: OptimizerFactory | None = None,
        lr_scheduler: SchedulerFactory | None = None,
        *,
        warm_up: int = 1,
        **options: Any,
    ) -> None:
        require_choice("loss", loss, LOSSES)
        require_count("warm_up", warm_up)
        horizons = _as_plain_values(horizons)
        super().__init__(model, optimizer, lr_scheduler, **options)
        self.hparams.update(horizons=horizons, loss=str(loss), warm_up=int(warm_up))
        # A time such as "6M" waits for the data's calendar.
        self.scoring = self._scoring(lambda horizon: horizon if isinstance(horizon, int) else 1)
        self._training_cells = 0.0
        self._sums: dict[int, Tensor] = {}

    def _scoring(self, count_dates: Callable[[Any], int]) -> Forecasts:
        model, network = self.model, self.model._input_network
        return Forecasts(
            self.hparams["loss"],
            steps_in(self.hparams["horizons"], count_dates),
            max(self.hparams["warm_up"], model.least_dates),
            0 if network is None else network.context,
            len(model._other_series) if isinstance(model, YieldCurveModel) else 0,
        )

    def _use_calendar(self, count_dates: Callable[[Any], int]) -> None:
        self.scoring = self._scoring(count_dates)
        if len(set(steps := self.scoring.steps)) < len(steps):
            raise InputError(f"horizons={self.hparams['horizons']} has one twice; list each once")

    def _bind(self, data: PanelDataModule) -> None:
        data.bind(self.model)
        if any(sample.bonds is not None for sample in data.samples):
            raise InputError(
                "forecasts are scored at fixed maturities, which bonds lack; train on the "
                "likelihood, or on the result.panel of a fit to them"
            )
        self._use_calendar(data.samples[0].dates_in)
        data.scoring = scoring = self.scoring
        spans = [data.training_piece(sample) for sample in data.samples]
        counts = torch.stack([scoring.cells_by_horizon(span) for span in spans]).sum(0)
        if not counts.all():
            step = scoring.steps[int(counts.argmin())]
            raise InputError(
                f"too few dates: no forecast at the horizon {step} has its outcome among the "
                f"{max(span.stop for span in spans)} training dates, after a warm-up of "
                f"{scoring.warm_up}; shorten the horizons or the validation span"
            )
        # Data that are only scored leave the penalty's weight alone.
        if self.data is None or self.data is data:
            self._training_cells = float(counts.double().mean())

    def setup(self, stage: str) -> None:
        self._sums = {}
        if stage == "fit":
            self.data = None
        if not isinstance(getattr(self.trainer, "datamodule", None), PanelDataModule):
            self._use_calendar(self.model._dates_in)
        super().setup(stage)

    # The loss.

    def loss(self, batch: Batch) -> Tensor:
        """This process's loss. The mean over processes is the whole batch's."""
        return self.scoring.totals(self.model, batch).sum() / batch.cells

    def _penalized(self, loss: Tensor, batch: Batch) -> Tensor:
        # A cell is one piece of evidence, however many horizons it is the outcome of.
        if self.data is not None:
            cells = self._training_cells / self.data.penalty_weight
        else:
            cells = self.step_cells * self.trainer.num_training_batches / len(self.scoring.steps)
        penalty = torch.as_tensor(self.model.penalty()).sum() / cells
        if self.scoring.name == "log_score":
            return loss + penalty
        # The penalty is a log density, and the CRPS has the data's unit. A small error in a normal
        # forecast's mean costs the logarithm of the CRPS just what it costs the log density.
        return loss * penalty.exp()

    # Each horizon's logs.

    def _evaluate(self, span: str, batch: Batch, loader: int) -> None:
        losses = self.scoring.losses(self.model, batch)
        # A subclass's own loss picks the best point too.
        is_plain = type(self).loss is ForecastModule.loss
        loss = losses.sum() / batch.cells if is_plain else self.loss(batch)
        self._log_mean_loss(f"{span}_loss", loss, batch)
        self._add_up(losses, batch, loader)

    def on_validation_epoch_end(self) -> None:
        self._log_horizons("val")

    def on_test_epoch_end(self) -> None:
        self._log_horizons("test")

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        if self.trainer.enable_validation or self.data is None:
            return
        with evaluating(self.model):
            for batch in self.data.span_dataloader():
                self._add_up(self.scoring.losses(self.model, batch), batch, 0)
        self._log_horizons("train")

    def _add_up(self, losses: Tensor, batch: Batch, loader: int) -> None:
        self._sums[loader] = self._sums.get(loader, 0) + self.scoring.beside_the_walk(losses, batch)

    def _log_horizons(self, span: str) -> None:
        by_loader, self._sums = self._sums, {}
        for loader, sums in by_loader.items():
            sums = sums.to(self.device, widest_dtype(self.device))
            losses, walks, counts = self.trainer.strategy.reduce(sums, reduce_op="sum")
            suffix = f"/dataloader_idx_{loader}" if len(by_loader) > 1 else ""
            for place, step in enumerate(self.scoring.steps):
                if counts[place] > 0:
                    name = f"{span}_{self.scoring.name}/{step}"
                    logs = {name + suffix: losses, f"{name}_random_walk{suffix}": walks}
                    for label, total in logs.items():
                        self.log(label, total[place] / counts[place], sync_dist=True)

    # The record of the run.

    def run_identity(self) -> dict[str, Any]:
        scoring = self.scoring
        asked = {"loss": scoring.name, "horizons": scoring.steps, "warm_up": scoring.warm_up}
        return super().run_identity() | asked

    def _judged(
        self, model: KalmanFilter, data: PanelDataModule, sample: Sample, finished: bool
    ) -> Outcome:
        """No convergence, trace or peaks: a result has those of the likelihood."""
        scoring = self.scoring
        message = (
            f"trained on the {LOSSES[scoring.name]} at {', '.join(map(str, scoring.steps))} dates "
            f"ahead, and not checked for a peak; {self.stop_reason}"
        )
        details: dict[str, Any] = {"loss": scoring.name, "horizons": [*scoring.steps]}
        held_out = data.validation_piece(sample)
        if cells := scoring.cells(held_out):
            details["validation_loss"] = float(data.totals(model, scoring, [held_out])[0]) / cells
        return Outcome(False, message, details=details)


def _as_plain_values(horizons: Any) -> Horizon | list[Horizon]:
    """The horizons, checked, in a form that a checkpoint can hold."""
    if callable(horizons):
        raise InputError("the second argument is horizons; name the optimiser, as optimizer=...")
    horizons = horizons.tolist() if hasattr(horizons, "tolist") else horizons
    steps_in(horizons, lambda horizon: 1 if as_time(horizon) else dates_in(horizon, None))
    is_single = isinstance(horizons, str) or not hasattr(horizons, "__len__")
    listed = [horizons] if is_single else horizons
    plain = [horizon if isinstance(horizon, str) else int(horizon) for horizon in listed]
    return plain[0] if is_single else plain
