"""Panels as Lightning data: whole or in windows, one or many, on one process or several."""

import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from torchdns.data import YieldPanel
from torchdns.errors import InputError, require_count
from torchdns.estimation.sample import Sample, as_sample
from torchdns.kalman import KalmanFilter


class Batch(NamedTuple):
    """One process's part of a batch. Shorter members end in empty rows."""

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
            in length. Panels with different maturities are widened to all of `self.maturities`.
        validation: How many dates at the end of each panel are held out, or their share.
        window: Train on windows of this many dates, not on whole panels.
        stride: The step between windows; by default they do not overlap.
        batch_size: Panels or windows per step, over all processes; by default all of them.
        seed: For shuffling, which depends only on this and the epoch.
    """

    #: The instances in this process. A spawned worker names the one that it was given by its token.
    by_token: ClassVar[WeakValueDictionary[str, "PanelDataModule"]] = WeakValueDictionary()
    token = ""

    def __init__(
        self,
        panels: Any,
        validation: int | float = 0,
        window: int | None = None,
        stride: int | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        for name, value in (("window", window), ("stride", stride), ("batch_size", batch_size)):
            if value is not None:
                require_count(name, value)
        if not 0 < validation < 1:
            require_count("validation", validation, minimum=0)
        if stride is not None and (window is None or stride > window):
            raise InputError(f"stride={stride} needs a window at least as long, got {window}")
        self.panels = _widened(list(panels) if isinstance(panels, list | tuple) else [panels])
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

    @property
    def maturities(self) -> Tensor:
        """What to build the model from."""
        maturities: Tensor = self.panels[0].maturities
        return maturities

    def bind(self, model: KalmanFilter) -> None:
        """Check the panels against the model. `LikelihoodModule` calls this."""
        self.samples = [as_sample(model, panel) for panel in self.panels]
        for sample in self.samples:
            if self.training_dates(sample) < (self.window or 2):
                raise InputError(
                    f"too few dates: {sample.name} has {len(sample.index)}, and validation="
                    f"{self.validation} must leave {self.window or 2} to train on"
                )

    def training_dates(self, sample: Sample) -> int:
        dates = len(sample.index)
        return dates - math.ceil(
            self.validation * dates if self.validation < 1 else self.validation
        )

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

    def training_sample(self) -> Sample:
        """Everything but the validation spans, as one batch."""
        if len(self.samples) == 1:
            return self.samples[0].rows(0, self.training_dates(self.samples[0]))
        batch = _stack(
            [_Piece(sample, 0, 0, self.training_dates(sample)) for sample in self.samples], 0
        )
        longest = max(self.samples, key=self.training_dates)
        return replace(
            longest.rows(0, self.training_dates(longest)),
            observations=batch.observations,
            inputs=batch.inputs,
            panel=None,
        )

    def train_dataloader(self) -> "_Batches":
        pieces = []
        for sample in self.samples:
            dates = self.training_dates(sample)
            length = self.window or dates
            starts = sorted({*range(0, dates - length, self.stride or dates), dates - length})
            pieces += [_Piece(sample, start, start, start + length) for start in starts]
        return _Batches(self, pieces, "training", shuffle=True)

    def span_dataloader(self) -> "_Batches":
        """The training spans whole, even where training takes windows of them."""
        pieces = [_Piece(s, 0, 0, self.training_dates(s)) for s in self.samples]
        return _Batches(self, pieces, "training")

    def val_dataloader(self) -> "_Batches":
        pieces = [_Piece(s, 0, self.training_dates(s), len(s.index)) for s in self.samples]
        return _Batches(self, pieces, "validation")

    def test_dataloader(self) -> "_Batches":
        return self.val_dataloader() if self.validation else self.span_dataloader()

    def predict_dataloader(self) -> DataLoader[Batch]:
        panels: Any = [as_batch(s.observations)._replace(inputs=s.inputs) for s in self.samples]
        return DataLoader(panels, batch_size=None)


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
            yield _stack(own, cells)._replace(per_epoch=len(self))

    def _position(self) -> tuple[int, int]:
        """The epochs behind the run, and the batches done of this one, should it resume midway.

        Lightning's own count of epochs slips when a run is resumed under `max_steps`.
        """
        trainer = self.owner.trainer
        if trainer is None or not trainer.training:
            return 0, 0
        done, in_all = trainer.fit_loop.batch_idx + 1, trainer.fit_loop.total_batch_idx + 1
        return int((in_all - done) // trainer.num_training_batches), done


def _stack(pieces: list[_Piece], cells: float) -> Batch:
    dates = torch.arange(max(piece.stop - piece.start for piece in pieces))
    rows = [(piece.start + dates).clamp_max(piece.stop - 1) for piece in pieces]
    inside = torch.stack([piece.start + dates < piece.stop for piece in pieces])
    observations = torch.stack(
        [piece.sample.observations[own] for piece, own in zip(pieces, rows, strict=True)]
    )
    inputs = {
        name: torch.stack(
            [piece.sample.inputs[name][own] for piece, own in zip(pieces, rows, strict=True)]
        )
        for name in pieces[0].sample.inputs
    }
    scored = torch.stack([piece.start + dates >= piece.scored_from for piece in pieces])
    return Batch(
        observations.masked_fill(~inside[..., None], torch.nan),
        inputs,
        None if scored.all() else scored,
        cells,
    )


def _widened(panels: Sequence[Any]) -> list[Any]:
    if not panels:
        raise InputError("there are no panels to train on")
    if not all(isinstance(panel, YieldPanel) for panel in panels):
        return list(panels)
    months = torch.cat([panel.maturities for panel in panels]).unique()
    wide = []
    for panel in panels:
        yields = panel.yields.new_full((len(panel), len(months)), torch.nan)
        yields[:, torch.searchsorted(months, panel.maturities)] = panel.yields
        wide.append(YieldPanel(**{**vars(panel), "yields": yields, "maturities": months}))
    return wide
