"""The adaptive model's one law of the dates ahead, as moments, in a scenario, and as paths."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman import Forecast, StateSpace
from torchdns.kalman.backends import Backend
from torchdns.kalman.forecast import check_scenario, forecast
from torchdns.kalman.outputs import floored
from torchdns.kalman.sampling import simulate
from torchdns.models.parts.noise import with_walking_noise
from torchdns.models.parts.safeguards import LowerBound
from torchdns.numerics.heavy_tails import volatilities
from torchdns.numerics.linalg import identity_like, root_of
from torchdns.numerics.random import Normals, Seed
from torchdns.numerics.soft_floor import SoftFloor
from torchdns.numerics.tensors import as_tensor, values_can_be_checked

DEGREES_OF_FREEDOM = 5
# In percent: how far the automatic bound lies under the lowest yield.
_MARGIN = 0.5


class Future(NamedTuple):
    """A normal system, whose errors share one random multiple, and then pass through the floor.

    Scenarios and paths need the noise's history, and so a state per maturity. They go to the scan,
    which needs no compiling for each size.

    Attributes:
        system: Of the dates ahead alone.
        rows: `(..., horizon, series)`, all empty.
        correlations: `(..., series, series)`, of the noise.
        today: `(..., 1, series)`, the last curve.
        lowest: `(..., 1, 1)`, the lower of 0 and the lowest yield before it.
        lower_bound: The model's setting.
    """

    system: StateSpace
    rows: Tensor
    correlations: Tensor
    today: Tensor
    lowest: Tensor
    lower_bound: LowerBound

    def law(self, backend: Backend) -> Forecast:
        law, std = self._normal(backend), root_of(self.system.noise_var)
        shared = (self.correlations - identity_like(self.correlations)).unsqueeze(-3)
        covariance = torch.addcmul(law.covariance, shared * std.unsqueeze(-1), std.unsqueeze(-2))
        law = replace(law, covariance=covariance, degrees_of_freedom=DEGREES_OF_FREEDOM)
        return floored(law, self._floor())

    def scenario(self, given: Any) -> Forecast:
        cells, horizon = as_tensor(given, "given", self.rows), self.rows.shape[-2]
        check_scenario(cells, self.system, self.rows, horizon)
        free = cells.isnan()
        values = torch.where(free, self.today, cells)
        # The automatic bound treats a scenario's yields as seen.
        if (floor := self._floor(values)) is not None:
            if values_can_be_checked(cells) and (values < floor.bound.minimum(self.today)).any():
                raise InputError(
                    f"the scenario goes under lower_bound={self.lower_bound:g}; "
                    "lower that, or use 'auto'"
                )
            cells = floor.inverse(values).masked_fill(free, torch.nan)
        law = forecast(self._joint(), self.rows, horizon, "scan", cells)
        assert law.cross_covariance is not None
        n = self.system.states
        law = replace(
            law,
            state_mean=law.state_mean[..., :n],
            state_covariance=law.state_covariance[..., :n, :n],
            cross_covariance=law.cross_covariance[..., :n],
            degrees_of_freedom=DEGREES_OF_FREEDOM,
        )
        law = floored(law, floor)
        return replace(law, mean=torch.where(free, law.mean, values))

    def paths(self, count: int, seed: Seed) -> tuple[Tensor, Tensor]:
        """The yields, and the factors before the floor."""
        normals, law = Normals(seed, self.rows), self._normal("scan")
        drawn = simulate(
            self._joint(), self.rows, self.rows.shape[-2], count, "scan", normals.generator
        )
        size = volatilities(normals, DEGREES_OF_FREEDOM, *drawn.states.shape[:-2], 1, 1)
        factors = law.state_mean.lerp(drawn.states[..., : self.system.states], size)
        floor = self._floor() or (lambda yields: yields)
        # A few dates at a time, since the floor's own work would take several times their memory.
        parts = zip(law.mean.split(8, -2), drawn.observations.split(8, -2), strict=True)
        del drawn
        return torch.cat([floor(mean.lerp(rows, size)) for mean, rows in parts], -2), factors

    def _normal(self, backend: Backend) -> Forecast:
        return forecast(self.system, self.rows, self.rows.shape[-2], backend, None)

    def _joint(self) -> StateSpace:
        return with_walking_noise(self.system, self.correlations)

    def _floor(self, values: Tensor | None = None) -> SoftFloor | None:
        return floor_under(self.today, self.lowest, self.lower_bound, values)


def floor_under(
    today: Tensor, lowest: Tensor, lower_bound: LowerBound, values: Tensor | None = None
) -> SoftFloor | None:
    """For those attributes of a `Future`. The automatic bound lies under any `values` too."""
    if lower_bound is None:
        return None
    if lower_bound != "auto":
        return SoftFloor(today, torch.full_like(lowest, lower_bound))
    seen = today if values is None else values.minimum(today)
    return SoftFloor(today, lowest.minimum(seen.amin((-2, -1), True)) - _MARGIN)
