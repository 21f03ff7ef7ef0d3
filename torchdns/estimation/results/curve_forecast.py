"""The law of each future cell, with dates and labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from torchdns.data.labels import months_of
from torchdns.errors import InputError
from torchdns.estimation.results.inference import tail_levels
from torchdns.estimation.results.laws import FlooredLaw, Law
from torchdns.estimation.sample import Sample
from torchdns.numerics import Array
from torchdns.numerics.soft_floor import SoftFloor

_MOST_ROWS = 14
# A normal that lies this many deviations above a bound does not feel it.
_CLEAR_STDS = 3
_TELLING_MONTHS = (0.23, 1, 3, 6, 12, 24, 36, 60, 120, 240, 360, 600)


class CurveForecast:
    """The law of each future cell: a normal, a Student's t, or a mixture of normals.

    A mixture is over posterior draws, or follows a nonlinear curve, and may then be skewed. So is
    a t that has passed through a `floor`, before which it has these `means` and `stds`.

    Attributes:
        mean: By date and series.
        std: The standard errors, measurement noise included.
        degrees_of_freedom: Of the t; None for the others.
    """

    degrees_of_freedom: int | None = None
    _floor: SoftFloor | None = None
    #: That of a mixture whose model has one. It is in the law already, and only holds a blend up.
    _lower_bound: float | None = None

    def __init__(
        self,
        means: Array,
        stds: Array,
        index: pd.Index,
        columns: Sequence[str],
        degrees_of_freedom: int | None = None,
        floor: SoftFloor | None = None,
    ) -> None:
        self._means, self._stds = (
            part.reshape(-1, len(index), len(columns)) for part in (means, stds)
        )
        self.degrees_of_freedom = degrees_of_freedom
        mean, std = self._means.mean(0), np.sqrt((self._stds**2).mean(0) + self._means.var(0))
        if floor is not None and degrees_of_freedom is not None:
            cells = (own.cpu().double().expand(mean.shape) for own in (floor.start, floor.bound))
            self._floor = SoftFloor(*cells)
            moments = self._floor.moments(torch.tensor(mean), torch.tensor(std), degrees_of_freedom)
            mean, std = (own.numpy() for own in moments)
        self.mean = pd.DataFrame(mean, index, list(columns))
        self.std = pd.DataFrame(std, index, list(columns))

    @property
    def median(self) -> pd.DataFrame:
        """The better point forecast where the law is skewed, as near a floor or far ahead."""
        return self.quantile(0.5)

    def quantile(self, level: float) -> pd.DataFrame:
        tail_levels(level)
        return pd.DataFrame(law_of(self).quantile(level), self.mean.index, self.mean.columns)

    def interval(self, level: float = 0.9) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of the central interval."""
        lower, upper = tail_levels(level)
        return self.quantile(lower), self.quantile(upper)

    def to_frame(self, level: float = 0.9) -> pd.DataFrame:
        """`horizon`, `mean`, `std`, `lower` and `upper`, by date and maturity.

        A law with a floor adds its `median`.
        """
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        if self._floor is not None:
            parts["median"] = self.median
        index = pd.MultiIndex.from_product([self.mean.index, self.mean.columns.rename("maturity")])
        horizons = np.repeat(np.arange(1, len(self.mean) + 1), self.mean.shape[1])
        return pd.DataFrame(
            {"horizon": horizons, **{k: v.to_numpy().ravel() for k, v in parts.items()}}, index
        )

    def toward_random_walk(self, sample: Sample, weight: float) -> "CurveForecast":
        """The same spread, around a weighted average of the means and the last date's values.

        A floor or a lower bound stays where it is, so near one the mean is above that average.
        A series that the last date lacks keeps the model's mean: an older quote is no forecast.
        """
        if not 0 <= weight <= 1:
            raise InputError(f"random_walk_weight must lie between 0 and 1, got {weight!r}")
        if weight == 0:
            return self
        if sample.bonds is not None:
            raise InputError("bonds have no quotes at fixed maturities for a random walk to keep")
        last = sample.frame(sample.observations).iloc[-1].dropna()
        naive = last.reindex(self.mean.columns)
        if sample.panel and (quoted := [label for label in sample.panel.labels if label in last]):
            others = naive.index.difference(sample.columns)
            known = [months_of(label) for label in quoted]
            naive[others] = np.interp([months_of(label) for label in others], known, last[quoted])
        # It is the law before the floor that moves: the floor's own lift is no forecast to average.
        centre = self._means.mean(0)
        shift = weight * np.nan_to_num(naive.to_numpy(float) - centre)
        means, stds = self._means + shift, self._stds
        if self._lower_bound is not None:
            bounds = np.fmin(self._lower_bound, naive.to_numpy(float))
            means, stds = _held_above(bounds, means, self._means, stds)
        labels = self.mean.index, list(self.mean.columns)
        blend = CurveForecast(means, stds, *labels, self.degrees_of_freedom, self._floor)
        blend._lower_bound = self._lower_bound
        return blend

    def __repr__(self) -> str:
        return f"<CurveForecast, with the means\n{self.mean}>"


def _held_above(bounds: Array, moved: Array, means: Array, stds: Array) -> tuple[Array, Array]:
    """The normals of a mixture, whose `means` have `moved`, but no further than to the bounds.

    One that comes near its bound narrows too, down to the narrowest, which is mostly noise.
    """
    moved = np.maximum(moved, np.minimum(means, bounds))
    room, room_before = moved - bounds, means - bounds
    share_left = np.divide(room, room_before, out=np.ones_like(room), where=room_before > 0)
    widest = np.maximum(np.maximum(room / _CLEAR_STDS, share_left * stds), stds.min(0))
    return moved, np.minimum(stds, widest)


def law_of(forecast: CurveForecast, rows: slice | list[int] = slice(None)) -> Law | FlooredLaw:
    """The law of some of a forecast's dates."""
    freedom = forecast.degrees_of_freedom or np.inf
    law, floor = Law(forecast._means[:, rows], forecast._stds[:, rows], freedom), forecast._floor
    return (
        law if floor is None else FlooredLaw(law, SoftFloor(floor.start[rows], floor.bound[rows]))
    )


def telling_rows(forecast: CurveForecast) -> list[int]:
    """The rows to print: all of a short forecast, and else round times ahead, and the last."""
    index = forecast.mean.index
    if len(index) <= _MOST_ROWS:
        return list(range(len(index)))
    rows = 2 ** np.arange(len(index).bit_length()) - 1
    if isinstance(index, pd.DatetimeIndex):
        days = ((index - index[0]) / pd.Timedelta(days=1)).to_numpy()
        ahead = days + np.median(np.diff(days))
        rows = np.abs(ahead[:, None] - np.array(_TELLING_MONTHS) * 365.25 / 12).argmin(0)
    # A row just before the last would only repeat it.
    return sorted({0, *rows[rows < 0.95 * (len(index) - 1)].tolist(), len(index) - 1})
