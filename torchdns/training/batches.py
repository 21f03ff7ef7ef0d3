"""Spans of panels, stacked into batches that processes share out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.errors import InputError
from torchdns.estimation.sample import Sample
from torchdns.training.progress import widest_dtype


class Batch(NamedTuple):
    """One process's part of a batch. Smaller members end in empty rows and columns."""

    observations: Tensor  # (members, dates, series)
    inputs: dict[str, Any]
    # (members, dates): the dates that count, if not all do. For forecasts it has only the last
    # dates, from the first origin on.
    scored: Tensor | None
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


def for_the_device(batch: Batch, trainer: Any) -> Batch:
    """The batch in a dtype that the trainer's device has. Lightning moves it as it is."""
    if trainer is None or widest_dtype(trainer.strategy.root_device) == torch.float64:
        return batch
    inputs = {name: rows.float() for name, rows in batch.inputs.items()}
    return batch._replace(observations=batch.observations.float(), inputs=inputs)


class Piece(NamedTuple):
    """The rows from `start` to `stop`, of which those from `scored_from` on count."""

    sample: Sample
    start: int
    scored_from: int
    stop: int


class Batches:
    """Every process forms the same batches, and takes its own members of each.

    Lightning's sampler would instead repeat members to even out the shares, and so change the loss.
    `owner` is the `PanelDataModule`.
    """

    def __init__(self, owner: Any, pieces: list[Piece], span: str, shuffle: bool = False) -> None:
        self.owner, self.scoring = owner, owner.scoring
        counts = [self.scoring.cells(piece) for piece in pieces]
        self.dataset = [piece for piece, count in zip(pieces, counts, strict=True) if count]
        self._cells = [count for count in counts if count]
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
            chosen = order[first : first + self.size]
            members = [self.dataset[index] for index in chosen]
            cells = sum(self._cells[index] for index in chosen) / world
            # A process with no member must still take the step, on dates that do not count.
            share = members[rank::world] or [members[0]._replace(scored_from=members[0].stop)]
            batch = self.scoring.stack(share, cells, self.owner.pooled)
            batch = batch._replace(per_epoch=len(self))
            yield for_the_device(batch, trainer)

    def _position(self) -> tuple[int, int]:
        """The epochs behind the run, and the batches done of this one, should it resume midway.

        Lightning's own count of epochs slips when a run is resumed under `max_steps`.
        """
        trainer = self.owner.trainer
        if trainer is None or not trainer.training:
            return 0, 0
        done, in_all = trainer.fit_loop.batch_idx + 1, trainer.fit_loop.total_batch_idx + 1
        return int((in_all - done) // trainer.num_training_batches), done


def inputs_of(sample: Sample, pooled: bool) -> dict[str, Tensor]:
    if not pooled or sample.panel is None:
        return sample.inputs
    return {**sample.inputs, "maturities": sample.panel.maturities.expand(len(sample.index), -1)}


def stack(pieces: list[Piece], cells: float, pooled: bool) -> Batch:
    dates = torch.arange(max(piece.stop - piece.start for piece in pieces))
    rows = [(piece.start + dates).clamp_max(piece.stop - 1) for piece in pieces]
    inside = torch.stack([piece.start + dates < piece.stop for piece in pieces])

    def stacked(tables: list[Tensor], filler: float) -> Tensor:
        width = max(table.shape[-1] for table in tables)
        chosen = [table[own] for table, own in zip(tables, rows, strict=True)]
        return torch.stack([pad(own, (0, width - own.shape[-1]), value=filler) for own in chosen])

    observations = stacked([piece.sample.observations for piece in pieces], torch.nan)
    given = [inputs_of(piece.sample, pooled) for piece in pieces]
    inputs = {name: stacked([own[name] for own in given], 0) for name in given[0]}
    scored = torch.stack([piece.start + dates >= piece.scored_from for piece in pieces])
    return Batch(
        observations.masked_fill(~inside[..., None], torch.nan),
        inputs,
        None if scored.all() else scored,
        cells,
    )
