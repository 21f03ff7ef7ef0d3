"""Which cells of a span count, and their loss: under the likelihood, or as forecasts' outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.estimation.random_walk import step_variances
from torchdns.kalman import KalmanFilter, Marginals
from torchdns.kalman.origins import outcomes
from torchdns.training.batches import Batch, Piece, as_batch, stack


class Likelihood:
    """Each observed cell counts once, given the dates before it."""

    name = "likelihood"
    stack = staticmethod(stack)
    as_batch = staticmethod(as_batch)

    def cells(self, piece: Piece) -> int:
        return int((~piece.sample.observations[piece.scored_from : piece.stop].isnan()).sum())

    def windows(self, span: Piece, length: int, stride: int) -> list[Piece]:
        length = min(length, span.stop)
        starts = sorted({*range(0, span.stop - length, stride), span.stop - length})
        return [Piece(span.sample, start, start, start + length) for start in starts]

    def totals(self, model: KalmanFilter, batch: Batch) -> Tensor:
        """The sum of each member's losses."""
        densities = model.forward(batch.observations, **batch.inputs).log_likelihoods
        if batch.scored is not None:
            densities = densities * batch.scored.to(densities.device)
        return -densities.sum(-1)


@dataclass(frozen=True)
class Forecasts:
    """Each observed cell counts once for each horizon, as the outcome of a forecast.

    A forecast belongs to the span that holds its outcome, wherever its origin is. Which ones count
    is read from the data alone, so every process knows a whole batch's number.

    Attributes:
        name: "crps" or "log_score".
        steps: The horizons, in dates.
        warm_up: The dates with data that a forecast must have, its origin included.
        context: The rows that a network sees.
        other_series: How many of the last series are no yields, and do not count.
    """

    name: str
    steps: list[int]
    warm_up: int
    context: int
    other_series: int

    def cells(self, piece: Piece) -> int:
        return int(self.cells_by_horizon(piece).sum())

    def cells_by_horizon(self, piece: Piece) -> Tensor:
        rows = piece.sample.observations[piece.start : piece.stop]
        if piece.scored_from >= piece.stop:
            return torch.zeros(len(self.steps), dtype=torch.long)
        scored = torch.arange(piece.start, piece.stop) >= piece.scored_from
        return (~self._outcomes(rows, scored).isnan()).sum((0, 2))

    def windows(self, span: Piece, length: int, stride: int) -> list[Piece]:
        """Windows of outcomes. Each also has the rows of its origins, and a run-up to those."""
        has_data = ~span.sample.observations[: span.stop].isnan().all(-1)
        dates_with_data = has_data.nonzero()[:, 0].numpy()
        run_up, pieces = max(length, self.warm_up, self.context), []
        for first in range(0, max(span.stop - length, 0) + stride, stride):
            behind = dates_with_data[dates_with_data <= first - max(self.steps)]
            start = int(behind[-run_up]) if len(behind) >= run_up else 0
            pieces.append(Piece(span.sample, start, first, min(first + length, span.stop)))
        return pieces

    def stack(self, pieces: list[Piece], cells: float, pooled: bool) -> Batch:
        batch = stack(pieces, cells, pooled)
        if batch.scored is None:
            return batch
        first_outcome = min(piece.scored_from - piece.start for piece in pieces)
        return batch._replace(scored=batch.scored[:, max(first_outcome - max(self.steps), 0) :])

    def as_batch(self, batch: Any) -> Batch:
        if isinstance(batch, Batch):
            return batch
        batch = as_batch(batch)
        cells = int((~self._outcomes(batch.observations, None).isnan()).sum())
        return batch._replace(cells=max(cells, 1))

    def totals(self, model: KalmanFilter, batch: Batch) -> Tensor:
        """The sum of each member's losses."""
        return self.losses(model, batch).sum((-3, -2, -1))

    def losses(self, model: KalmanFilter, batch: Batch) -> Tensor:
        """`(..., origins, horizons, series)`, with 0 for a forecast that does not count."""
        rows = batch.observations
        actual = self._outcomes(rows, batch.scored)
        first = rows.shape[-2] - actual.shape[-3]
        law = model.forecast_each(rows, self.steps, first_origin=first, **batch.inputs)
        losses = self._loss(law, actual)
        # Any other NaN is the model's, and must reach the checks of the loss.
        return losses.masked_fill(actual.isnan().to(losses.device), 0)

    def beside_the_walk(self, losses: Tensor, batch: Batch) -> Tensor:
        """`(3, horizons)`: the sums of `losses` and of the random walk's, and their count.

        As in a backtest, they cover the forecasts that the walk makes too.
        """
        rows = batch.observations.cpu().double()
        actual = self._outcomes(rows, batch.scored)
        members = rows.reshape(-1, *rows.shape[-2:]).numpy()
        variances = torch.tensor(np.stack([step_variances(member) for member in members]))
        today, variances = (
            part.reshape(rows.shape)[..., -actual.shape[-3] :, None, :]
            for part in (rows, variances)
        )
        stds = (variances * torch.tensor(self.steps).unsqueeze(-1)).sqrt()
        walks = self._loss(Marginals(today.expand_as(stds)[None], stds[None]), actual)
        both = walks.isfinite()
        parts = torch.stack([losses.cpu().double(), walks, torch.ones_like(walks)]).where(both, 0)
        return parts.movedim(-2, 1).flatten(2).sum(-1)

    def _loss(self, law: Marginals, actual: Tensor) -> Tensor:
        return law.crps(actual) if self.name == "crps" else -law.log_score(actual)

    def _outcomes(self, rows: Tensor, scored: Tensor | None) -> Tensor:
        """Those that count, else NaN; from the origins that `scored` has a place for."""
        is_warm = (~rows.isnan()).any(-1).cumsum(-1) >= self.warm_up
        if scored is not None:
            origins = scored.shape[-1]
            rows = rows[..., -origins:, :].masked_fill(
                ~scored.to(rows.device)[..., None], torch.nan
            )
            is_warm = is_warm[..., -origins:]
        if others := self.other_series:
            rows = pad(rows[..., :-others], (0, others), value=torch.nan)
        return outcomes(rows, self.steps).masked_fill(~is_warm[..., None, None], torch.nan)


Scoring = Likelihood | Forecasts
