"""Panels as Lightning data: whole or in windows, one or many, on one process or several."""

import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader

from torchdns.data import YieldPanel
from torchdns.data.panel import period_of
from torchdns.errors import InputError, require_count
from torchdns.estimation.sample import Sample, as_sample
from torchdns.kalman import KalmanFilter
from torchdns.training.pooling import can_pool, common_cut, held_out, pooled_samples

# A start and a check for a peak take all their data at once, so of a pool they take at most this.
_MOST_ROWS_AT_ONCE = 30_000


class Batch(NamedTuple):
    """One process's part of a batch. Smaller members end in empty rows and columns."""

    observations: Tensor  # (members, dates, series)
    inputs: dict[str, Any]
    scored: Tensor | None  # (members, dates): the dates that count, if not all do
    cells: float  # the whole batch's scored cells, divided by the number of processes
    per_epoch: int | None = None  # how many such batches there are, if that is known


def as_batch(batch: Any) -> Batch:
    """A `Batch` as it is; or a plain loader's tensor, which may come in a list of one."""
    if isinstance(batch, Batch):
        return batch
    observations = batch[0] if isinstance(batch, list | tuple) and len(batch) == 1 else batch
    if not isinstance(observations, Tensor):
        raise InputError(
            f"a batch must be a (..., dates, series) tensor, got {type(batch).__name__}"
        )
    return Batch(observations, {}, None, max(1, int((~observations.isnan()).sum())))


class _Piece(NamedTuple):
    sample: Sample
    start: int
    scored_from: int
    stop: int

    def cells(self) -> int:
        return int((~self.sample.observations[self.scored_from : self.stop].isnan()).sum())


class PanelDataModule(LightningDataModule):
    """Training and validation data for a `LikelihoodModule`.

    Each panel or window is scored from the model's initial distribution. The validation span is
    scored by its one-step likelihood, given everything before it. `Trainer.test` scores that span
    too, or all dates if there is none, and `Trainer.predict` gets each whole panel in turn.

    Args:
        panels: A `YieldPanel` or a `(dates, series)` tensor; or a list of them, which may differ
            in length. Under the adaptive model each keeps its own maturities; under any other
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

    def bind(self, model: KalmanFilter) -> None:
        """Check the panels against the model. `LikelihoodModule` calls this."""
        self.pooled = can_pool(model, self._given)
        if self.pooled:
            self.samples = pooled_samples(model, self._given)
        else:
            self.samples = [as_sample(model, panel) for panel in self.panels]
        if not isinstance(self.validation, str):
            cuts = self.pooled and self.validation
            self._cut = common_cut(self._given, self.validation) if cuts else None
        elif any(sample.panel is None for sample in self.samples):
            raise InputError(
                f"validation={self.validation!r} is a date, so the data must be panels"
            )

        # A pool may hold a curve that begins after the cut, and is only validated.
        for sample in [max(self.samples, key=self.training_dates)] if self.pooled else self.samples:
            if self.training_dates(sample) < (self.window or 2):
                raise InputError(
                    f"too few dates: {sample.name} has {len(sample.index)}, and validation="
                    f"{self.validation} must leave {self.window or 2} to train on"
                )

    def training_dates(self, sample: Sample) -> int:
        if self._cut is not None:
            return int(sample.index.searchsorted(self._cut))
        return len(sample.index) - held_out(float(self.validation), len(sample.index))

    def fingerprint(self) -> list[float]:
        """A few numbers that tell these data and spans from any others."""
        return [
            float(number)
            for sample in self.samples
            for number in (
                self.training_dates(sample),
                len(sample.index),
                *(
                    rows.square().nansum()
                    for rows in (sample.observations, *sample.inputs.values())
                ),
            )
        ]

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
        pieces = [_Piece(s, 0, 0, dates) for s in chosen if (dates := self.training_dates(s))]
        batch, longest = _stack(pieces, 0, self.pooled), max(chosen, key=self.training_dates)
        sample = longest.rows(0, self.training_dates(longest))
        columns = max((s.columns for s, *_ in pieces), key=len)
        return replace(
            sample,
            observations=batch.observations,
            inputs=batch.inputs,
            columns=columns,
            panel=None,
            penalty_weight=self.penalty_weight,
        )

    def held_out_losses(self, model: KalmanFilter, most: int | None = None) -> list[float]:
        """The loss per cell of each of the first panels' validation spans; NaN if it has none."""
        pieces, losses = self._validation_pieces()[:most], list[float]()
        for first in range(0, len(pieces), step := self._members_at_once()):
            batch = _stack(members := pieces[first : first + step], 0, self.pooled)
            with torch.no_grad():
                densities = model.forward(batch.observations, **batch.inputs).log_likelihoods.cpu()
            totals = (densities if batch.scored is None else densities * batch.scored).sum(-1)
            losses += (-totals / torch.tensor([piece.cells() for piece in members])).tolist()
        return losses

    def train_dataloader(self) -> "_Batches":
        pieces = []
        for sample in self.samples:
            dates = self.training_dates(sample)
            length = min(self.window or dates, dates)
            starts = sorted({*range(0, dates - length, self.stride or 1), dates - length})
            pieces += [_Piece(sample, start, start, start + length) for start in starts]
        return _Batches(self, pieces, "training", shuffle=True)

    def span_dataloader(self) -> "_Batches":
        """The training spans whole, even where training takes windows of them."""
        pieces = [_Piece(s, 0, 0, self.training_dates(s)) for s in self.samples]
        return _Batches(self, pieces, "training")

    def val_dataloader(self) -> "_Batches":
        return _Batches(self, self._validation_pieces(), "validation")

    def test_dataloader(self) -> "_Batches":
        return self.val_dataloader() if self.validation else self.span_dataloader()

    def predict_dataloader(self) -> DataLoader[Batch]:
        panels: Any = [
            as_batch(s.observations)._replace(inputs=_inputs(s, self.pooled)) for s in self.samples
        ]
        return DataLoader(panels, batch_size=None)

    def _validation_pieces(self) -> list[_Piece]:
        return [_Piece(s, 0, self.training_dates(s), len(s.index)) for s in self.samples]

    def _members_at_once(self) -> int:
        longest = max(len(sample.index) for sample in self.samples)
        return max(1, _MOST_ROWS_AT_ONCE // longest) if self.pooled else len(self.samples)


class _Batches:
    """Every process forms the same batches, and takes its own members of each.

    Lightning's sampler would instead repeat members to even out the shares, and so change the loss.
    """

    def __init__(
        self, owner: PanelDataModule, pieces: list[_Piece], span: str, shuffle: bool = False
    ) -> None:
        self.owner, self.dataset = owner, [piece for piece in pieces if piece.cells()]
        if not self.dataset:
            raise InputError(f"the {span} span has no data")
        self.size = owner.batch_size or len(self.dataset)
        overfits = getattr(owner.trainer, "overfit_batches", 0)
        self.shuffle = shuffle and self.size < len(self.dataset) and not overfits

    def __len__(self) -> int:
        return math.ceil(len(self.dataset) / self.size)

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.owner.trainer
        rank, world = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        epoch, done = self._position() if self.shuffle else (0, 0)
        order = np.arange(len(self.dataset))
        if self.shuffle:
            np.random.default_rng([self.owner.seed, epoch]).shuffle(order)
        for first in range(done * self.size, len(order), self.size):
            members = [self.dataset[index] for index in order[first : first + self.size]]
            cells = sum(piece.cells() for piece in members) / world
            # A process with no member must still take the step, on a date that does not count.
            own = members[rank::world] or [_Piece(members[0].sample, 0, 1, 1)]
            yield _stack(own, cells, self.owner.pooled)._replace(per_epoch=len(self))

    def _position(self) -> tuple[int, int]:
        """The epochs behind the run, and the batches done of this one, should it resume midway.

        Lightning's own count of epochs slips when a run is resumed under `max_steps`.
        """
        trainer = self.owner.trainer
        if trainer is None or not trainer.training:
            return 0, 0
        done, in_all = trainer.fit_loop.batch_idx + 1, trainer.fit_loop.total_batch_idx + 1
        return int((in_all - done) // trainer.num_training_batches), done


def _inputs(sample: Sample, pooled: bool) -> dict[str, Tensor]:
    if not pooled or sample.panel is None:
        return sample.inputs
    return {**sample.inputs, "maturities": sample.panel.maturities.expand(len(sample.index), -1)}


def _stack(pieces: list[_Piece], cells: float, pooled: bool) -> Batch:
    dates = torch.arange(max(piece.stop - piece.start for piece in pieces))
    rows = [(piece.start + dates).clamp_max(piece.stop - 1) for piece in pieces]
    inside = torch.stack([piece.start + dates < piece.stop for piece in pieces])

    def stacked(tables: list[Tensor], filler: float) -> Tensor:
        width = max(table.shape[-1] for table in tables)
        chosen = [table[own] for table, own in zip(tables, rows, strict=True)]
        return torch.stack([pad(own, (0, width - own.shape[-1]), value=filler) for own in chosen])

    observations = stacked([piece.sample.observations for piece in pieces], torch.nan)
    given = [_inputs(piece.sample, pooled) for piece in pieces]
    inputs = {name: stacked([own[name] for own in given], 0) for name in given[0]}
    scored = torch.stack([piece.start + dates >= piece.scored_from for piece in pieces])
    return Batch(
        observations.masked_fill(~inside[..., None], torch.nan),
        inputs,
        None if scored.all() else scored,
        cells,
    )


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
