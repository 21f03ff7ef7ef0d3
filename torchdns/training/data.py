"""Panels as Lightning data: whole or in windows, one or many, on one process or several."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchdns.data import YieldPanel
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_count
from torchdns.estimation.sample import Sample, as_sample
from torchdns.kalman import KalmanFilter
from torchdns.training.batches import (
    Batch,
    Batches,
    Piece,
    as_batch,
    for_the_device,
    inputs_of,
    stack,
)
from torchdns.training.modes import evaluating
from torchdns.training.pooling import (
    can_pool,
    check_same_covariates,
    common_cut,
    held_out,
    pooled_samples,
)
from torchdns.training.scoring import Likelihood, Scoring

# A start and a check for a peak take all their data at once, so of a pool they take at most this.
_MOST_ROWS_AT_ONCE = 30_000


class PanelDataModule(LightningDataModule):
    """Training and validation data for a `LikelihoodModule` or a `ForecastModule`.

    Each panel or window is scored from the model's initial distribution. The validation span is
    scored given everything before it. `Trainer.test` scores that span too, or all dates if there
    is none, and `Trainer.predict` gets each whole panel in turn.

    Args:
        panels: A `YieldPanel`, a `BondPanel` or a `(dates, series)` tensor; or a list of them, of
            any lengths. Under the adaptive model each keeps its own maturities; under any other
            they are widened to all of `self.maturities`.
        validation: The first date held out, such as "2005-01"; or how many at the end, or their
            share. Those count each panel's own dates, but under the adaptive model all panels'
            together, which are then cut at one date.
        window: Train on windows of this many dates, not on whole panels.
        stride: The step between windows; by default they do not overlap.
        batch_size: Panels or windows per step, over all processes; by default all of them.
        seed: For shuffling, which depends only on this and the epoch.
    """

    #: The instances in this process. A spawned worker names the one that it was given by its token.
    by_token: ClassVar[WeakValueDictionary[str, "PanelDataModule"]] = WeakValueDictionary()
    token = ""
    #: Whether the panels are curves with their own maturities, under one adaptive model.
    pooled = False
    #: That of the module which the data were last bound to.
    scoring: Scoring = Likelihood()
    _given: Sequence[Any] = ()
    _cut: pd.Timestamp | None = None

    def __init__(
        self,
        panels: Any,
        validation: int | float | str = 0,
        window: int | None = None,
        stride: int | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for name, value in (("window", window), ("stride", stride), ("batch_size", batch_size)):
            if value is not None:
                require_count(name, value)
        if isinstance(validation, str):
            self._cut = period_of("validation", validation).start_time
        elif not 0 < validation < 1:
            require_count("validation", validation, minimum=0)
        if stride is not None and (window is None or stride > window):
            raise InputError(f"stride={stride} needs a window at least as long, got {window}")
        self._given = list(panels) if isinstance(panels, list | tuple) else [panels]
        if not self._given:
            raise InputError("there are no panels to train on")
        self.validation, self.window, self.stride = validation, window, stride or window
        self.batch_size, self.seed = batch_size, seed
        self.save_hyperparameters(
            dict(validation=validation, window=window, stride=stride, batch_size=batch_size),
            logger=False,
        )
        self.samples: list[Sample] = []
        self.token = uuid.uuid4().hex
        self.by_token[self.token] = self
        if not validation:
            # Lightning validates whenever this hook is its subclass's own.
            self.val_dataloader = None  # type: ignore[assignment, method-assign]

    @cached_property
    def panels(self) -> list[Any]:
        return _widened(self._given)

    @property
    def maturities(self) -> Tensor:
        """What to build the model from."""
        return torch.cat([panel.maturities for panel in self._given or self.panels]).unique()

    def bind(self, model: KalmanFilter, scoring: Scoring | None = None) -> None:
        """Check the panels against the model. The module that trains on them calls this."""
        self.scoring = scoring or Likelihood()
        self.pooled = can_pool(model, self._given)
        if self.pooled:
            self.samples = pooled_samples(model, self._given)
        else:
            self.samples = [as_sample(model, panel) for panel in self.panels]
        if model._input_network is not None:
            check_same_covariates(self.samples)
        if not isinstance(self.validation, str):
            cuts = self.pooled and self.validation
            self._cut = common_cut(self._given, self.validation) if cuts else None
        elif any(sample.source is None for sample in self.samples):
            raise InputError(
                f"validation={self.validation!r} is a date, so the data must be panels"
            )

        # A pool may hold a curve that begins after the cut, and is only validated.
        trained = [max(self.samples, key=self.training_dates)] if self.pooled else self.samples
        for sample in trained:
            if self.training_dates(sample) < (self.window or 2):
                raise InputError(
                    f"too few dates: {sample.name} has {len(sample.index)}, and validation="
                    f"{self.validation} must leave {self.window or 2} to train on; a number "
                    "counts dates, and a date is written as 2010-01"
                )

    def training_dates(self, sample: Sample) -> int:
        if self._cut is not None:
            return int(sample.index.searchsorted(self._cut))
        return len(sample.index) - held_out(float(self.validation), len(sample.index))

    def fingerprint(self) -> list[float]:
        """A few numbers that tell these data and spans from any others."""
        numbers: list[float] = []
        for sample in self.samples:
            numbers += [float(self.training_dates(sample)), float(len(sample.index))]
            for rows in (sample.observations, *sample.inputs.values()):
                numbers.append(float(rows.square().nansum()))
        return numbers

    @property
    def is_large(self) -> bool:
        """Whether `training_sample` leaves some of a pool's panels out."""
        return self._members_at_once() < len(self.samples)

    @property
    def penalty_weight(self) -> float:
        """Curves move together, so a pool of `n` counts against the prior as only `√n` would."""
        return math.sqrt(len(self.samples)) if self.pooled else 1.0

    def training_sample(self) -> Sample:
        """Everything but the validation spans, as one batch."""
        if len(self.samples) == 1:
            return self.samples[0].rows(0, self.training_dates(self.samples[0]))
        chosen = self.samples
        if self.is_large:
            chosen = sorted(chosen, key=self.training_dates)[-self._members_at_once() :]
        pieces = [Piece(s, 0, 0, dates) for s in chosen if (dates := self.training_dates(s))]
        batch, longest = stack(pieces, 0, self.pooled), max(chosen, key=self.training_dates)
        sample = longest.rows(0, self.training_dates(longest))
        columns = max((s.columns for s, *_ in pieces), key=len)
        return replace(
            sample,
            observations=batch.observations,
            inputs=batch.inputs,
            columns=columns,
            panel=None,
            bonds=None,
            penalty_weight=self.penalty_weight,
        )

    def held_out_losses(self, model: KalmanFilter, most: int | None = None) -> list[float]:
        """The loss per cell of each of the first panels' validation spans; NaN if it has none."""
        pieces = self._validation_pieces()[:most]
        cells = torch.tensor([self.scoring.cells(piece) for piece in pieces])
        return (self.totals(model, self.scoring, pieces) / cells).tolist()

    @torch.no_grad()
    def totals(self, model: KalmanFilter, scoring: Scoring, pieces: list[Piece]) -> Tensor:
        """The sum of each piece's losses."""
        step, totals = self._members_at_once(), []
        with evaluating(model):
            for first in range(0, len(pieces), step):
                batch = scoring.stack(pieces[first : first + step], 0, self.pooled)
                totals.append(scoring.totals(model, batch).cpu())
        return torch.cat(totals)

    def training_piece(self, sample: Sample) -> Piece:
        return Piece(sample, 0, 0, self.training_dates(sample))

    def validation_piece(self, sample: Sample) -> Piece:
        return Piece(sample, 0, self.training_dates(sample), len(sample.index))

    def train_dataloader(self) -> Batches:
        pieces = [self.training_piece(sample) for sample in self.samples]
        if self.window is not None:
            cut = partial(self.scoring.windows, length=self.window, stride=self.stride or 1)
            pieces = [window for piece in pieces for window in cut(piece)]
        return Batches(self, pieces, "training", shuffle=True)

    def span_dataloader(self) -> Batches:
        """The training spans whole, even where training takes windows of them."""
        return Batches(self, [self.training_piece(sample) for sample in self.samples], "training")

    def val_dataloader(self) -> Batches:
        return Batches(self, self._validation_pieces(), "validation")

    def test_dataloader(self) -> Batches:
        return self.val_dataloader() if self.validation else self.span_dataloader()

    def predict_dataloader(self) -> DataLoader[Batch]:
        panels: Any = [
            for_the_device(
                as_batch(s.observations)._replace(inputs=inputs_of(s, self.pooled)), self.trainer
            )
            for s in self.samples
        ]
        return DataLoader(panels, batch_size=None)

    def _validation_pieces(self) -> list[Piece]:
        return [self.validation_piece(sample) for sample in self.samples]

    def _members_at_once(self) -> int:
        longest = max(len(sample.index) for sample in self.samples)
        return max(1, _MOST_ROWS_AT_ONCE // longest) if self.pooled else len(self.samples)


def _widened(panels: Sequence[Any]) -> list[Any]:
    if not all(isinstance(panel, YieldPanel) for panel in panels):
        return list(panels)
    months = torch.cat([panel.maturities for panel in panels]).unique()
    wide = []
    for panel in panels:
        yields = panel.yields.new_full((len(panel), len(months)), torch.nan)
        yields[:, torch.searchsorted(months, panel.maturities)] = panel.yields
        wide.append(YieldPanel(**{**vars(panel), "yields": yields, "maturities": months}))
    return wide
