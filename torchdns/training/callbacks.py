"""Callbacks that show a training run's progress, and keep it."""

import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from torchdns.estimation import FitResult
from torchdns.estimation.parameters import blocks
from torchdns.files import StrPath, local_path, spare_folder
from torchdns.models import YieldCurveModel
from torchdns.training.base import TrainingModule
from torchdns.training.data import PanelDataModule
from torchdns.training.hyperparameters import run_settings

# What Lightning drops from a metric's name for MLflow.
_DROPPED = re.compile(r"[^a-zA-Z0-9_/. -]")


class ParameterLogger(Callback):
    """Logs the hyperparameters, and each epoch the parameters in natural units and the roots."""

    #: Further ones, which the trainer's and the scheduler's attributes may not show.
    settings: Mapping[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._described = False

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(TrainingModule, pl_module)
        model, best = module.model, {"best_loss": module.best.loss}
        if not self._described:
            self._describe(trainer, module, best)
        scalars = {
            label.replace("[", "/").replace(", ", ",").removesuffix("]"): float(value)
            for block in blocks(model)
            for label, value in zip(block.labels, block.values().ravel(), strict=False)
        }
        scalars = dict(zip(_distinct(list(scalars)), scalars.values(), strict=True))
        if isinstance(model, YieldCurveModel):
            scalars |= _roots(model.dynamics().transition.cpu())
        for logger in trainer.loggers:
            logger.log_metrics({**scalars, **best}, step=trainer.global_step)

    def _describe(self, trainer: Trainer, module: TrainingModule, metric: dict[str, float]) -> None:
        settings = run_settings(trainer, module, self.settings)
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                # It lists hyperparameters only beside a metric.
                logger.log_hyperparams(settings, metric, step=trainer.global_step)
            else:
                logger.log_hyperparams(settings)
        self._described = True


def _distinct(names: Sequence[str]) -> list[str]:
    """Names of metrics, numbered where they would be the same or blank in Latin letters alone."""

    def numbered(name: str, place: int, is_shared: bool) -> str:
        parts = name.split("/")
        marked = [not _DROPPED.sub("", part).strip(". ") for part in parts]
        marked[-1] |= is_shared
        return "/".join(
            f"{part} ({place})" if mark else part for part, mark in zip(parts, marked, strict=True)
        )

    counts = Counter(_DROPPED.sub("", name) for name in names)
    places = list(enumerate(names, start=1))
    chosen = [numbered(name, place, counts[_DROPPED.sub("", name)] > 1) for place, name in places]
    if len({_DROPPED.sub("", name) for name in chosen}) == len(chosen):
        return chosen
    return [numbered(name, place, True) for place, name in places]


def _roots(transition: torch.Tensor) -> dict[str, float]:
    if not transition.isfinite().all():
        return {}
    sizes = sorted(torch.linalg.eigvals(transition).abs().flatten().tolist(), reverse=True)
    return {f"roots/{rank}": size for rank, size in enumerate(sizes, start=1)}


class PanelLossLogger(Callback):
    """Logs each panel's held-out loss as `val_loss/NAME`, for the first `most` of several."""

    def __init__(self, most: int = 50) -> None:
        self.most = most

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, index: int, *loader: int
    ) -> None:
        # A callback that averages puts its weights in the model only while batches are validated.
        data = trainer.datamodule  # type: ignore[attr-defined]
        several = isinstance(data, PanelDataModule) and len(data.samples) > 1
        if index or not (several and trainer.is_global_zero and trainer.loggers):
            return
        names = _distinct([f"val_loss/{sample.name}" for sample in data.samples[: self.most]])
        losses = data.held_out_losses(pl_module.model, self.most)
        scalars = {
            name: loss for name, loss in zip(names, losses, strict=True) if math.isfinite(loss)
        }
        for logger in trainer.loggers:
            logger.log_metrics(scalars, step=trainer.global_step)


class _Periodic(Callback):
    """Hands the best result so far to `act`: after the first epoch, and then every `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._due = seconds, 0.0

    def act(self, trainer: Trainer, result: FitResult) -> None:
        raise NotImplementedError

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if time.monotonic() >= self._due:
            self._act_now(trainer, pl_module)

    def _act_now(self, trainer: Trainer, pl_module: LightningModule, final: bool = False) -> None:
        module = cast(TrainingModule, pl_module)
        trial = getattr(trainer, "fast_dev_run", False)
        if trainer.is_global_zero and module.data is not None and not trial:
            self.act(trainer, module.result(finished=final))
        self._due = time.monotonic() + self.seconds


class ResultSaver(_Periodic):
    """Saves the result in `folder`: the final one, and until then the best so far, for a kill."""

    _spare: Path | None = None  # where it goes while another program holds the files open

    def __init__(self, folder: StrPath, seconds: float = 10.0) -> None:
        super().__init__(seconds)
        self.folder = local_path(folder)

    def act(self, trainer: Trainer, result: FitResult) -> None:
        try:
            result.save(self.folder, overwrite=True)
        except PermissionError as error:
            self._spare = self._spare or spare_folder(self.folder)
            result.save(self._spare, overwrite=True)
            warnings.warn(f"{error.strerror}, so the result is in {self._spare}", stacklevel=1)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The module's own callbacks come later, and a run resumed at its limit is not yet there.
        cast(TrainingModule, pl_module).best.restore()
        self._act_now(trainer, pl_module, final=True)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Ctrl-C and SIGTERM, but not an error, after which the model may be of no use.
        stopped = trainer.state.fn == "fit" and not isinstance(exception, Exception)
        if stopped and cast(TrainingModule, pl_module).best.parameters:
            self._act_now(trainer, pl_module)


class FigureLogger(_Periodic):
    """Sends figures to TensorBoard now and then, and at the end.

    Args:
        draw: Makes matplotlib figures by name from a result, as `td.report.training_figures` does.
        seconds: The time between two sets.
    """

    def __init__(
        self, draw: Callable[[FitResult], Mapping[str, Any]], seconds: float = 30.0
    ) -> None:
        super().__init__(seconds)
        self.draw = draw

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._due = time.monotonic() + self.seconds

    def act(self, trainer: Trainer, result: FitResult) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards:
            return
        for name, figure in self.draw(result).items():
            for board in boards:
                board.experiment.add_figure(name, figure, trainer.global_step, close=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._act_now(trainer, pl_module)
