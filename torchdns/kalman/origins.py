"""Forecasts from every date at once, in the fastest of three ways that the model allows.

A constant linear system has a closed form. Otherwise the states of all origins become one batch,
which goes on through empty rows. Where a subclass's code might not allow that, it is a loop.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.kalman import backends
from torchdns.kalman.calls import Posed
from torchdns.kalman.constrained import is_overridden
from torchdns.kalman.forecast import as_mixture
from torchdns.kalman.horizons import steps_in
from torchdns.kalman.marginals import Marginals, joined
from torchdns.kalman.nonlinear import linearize
from torchdns.kalman.nonlinear.tangents import BentSystem
from torchdns.kalman.outputs import FilterState, Forecast
from torchdns.kalman.system import StateSpace, rows_at
from torchdns.numerics.linalg import concatenate, matvec, root_of
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_rows, as_tensor, values_are_readable

# One batch of origins has at most this many dates ahead in all; or for a bend, this many forecasts.
_DATES_AT_ONCE, _BENT_AT_ONCE = 20_000, 200


def outcomes(observations: Any, horizons: Any) -> Tensor:
    """What the forecasts of `forecast_each` turned out to be: `(..., dates, horizons, series)`.

    It is NaN where a cell is missing, or lies beyond the last date.

    Args:
        observations: `(..., dates, series)`.
        horizons: A list of dates ahead; or a count, for 1 to it.
    """
    y = observations if isinstance(observations, Tensor) else as_tensor(observations, "the data")
    if y.ndim < 2:
        raise InputError(f"the data must have shape (..., dates, series), got {tuple(y.shape)}")
    steps, dates = steps_in(horizons), y.shape[-2]
    require_memory("the outcomes", (*y.shape, len(steps)), y, 2)
    padded = torch.nn.functional.pad(y, (0, 0, 0, min(max(steps), dates)), value=math.nan)
    return torch.stack([padded.narrow(-2, min(step, dates), dates) for step in steps], -2)


class Origins:
    """One call of `KalmanFilter.forecast_each`, whose arguments these are."""

    def __init__(
        self,
        model: Any,
        observations: Any,
        steps: list[int],
        state: FilterState | None,
        first_origin: int,
        ahead: Mapping[str, Any],
        inputs: dict[str, Any],
    ) -> None:
        self._model, self._steps, self._horizon, self._state = model, steps, max(steps), state
        self._posed: Posed = model._pose(observations, state, inputs)
        system, rows, first, *_ = self._posed
        self._y, self._batch = rows[..., first:, :], system.batch_shape_with(rows)
        self._origins = range(first_origin, self._y.shape[-2])
        if not self._origins:
            raise InputError(
                f"first_origin={first_origin} is beyond the data's {self._y.shape[-2]} dates"
            )
        cells = *self._batch, len(self._origins), len(steps), system.series
        require_memory("forecasts from every date", cells, rows, 6)
        one_origin = *self._batch, self._horizon, system.states + 4, system.states + system.series
        require_memory(f"a forecast of {self._horizon:,} dates", one_origin, rows, 4)
        self._inputs = {
            name: as_rows(value, name, rows) for name, value in inputs.items() if value is not None
        }
        self._ahead = {name: self._checked(name, value) for name, value in ahead.items()}

    def _checked(self, name: str, value: Any) -> Tensor:
        if name not in self._inputs:
            raise InputError(f"ahead has {name}, so give that input for the data's own dates too")
        rows, width = as_tensor(value, name, self._y), self._inputs[name].shape[-1]
        if rows.shape[-3:] != (wanted := (self._y.shape[-2], self._horizon, width)):
            raise InputError(
                f"ahead[{name!r}] must have shape (..., {', '.join(map(str, wanted))}): by origin, "
                f"by each step up to the last horizon, and by column; got {tuple(rows.shape)}"
            )
        return rows

    def laws(self) -> Marginals:
        model, (system, rows, first, inputs, _) = self._model, self._posed
        is_foreign = is_overridden(model, "forecast") or is_overridden(model, "derive_inputs")
        if is_foreign or (inputs and is_overridden(model, "system")):
            return _in_order(self._one_by_one())
        tangents = linearize(system, rows, model.backend)
        _, means, covs = backends.run_filter(tangents, rows, model.backend)
        if first or self._origins.start:
            dates = slice(first + self._origins.start, None)
            means, covs = means[..., dates, :], covs[..., dates, :, :]
        if inputs or system.time_varying or isinstance(system, BentSystem):
            return _in_order(self._in_batches(means, covs))
        if _share_covariances(system, rows):
            covs = covs[(0,) * len(self._batch)]
        return _in_closed_form(system, means, covs, self._steps)

    def _in_batches(self, means: Tensor, covs: Tensor) -> list[Marginals]:
        """Each has its origins as the first axis, which no parameter's batch can then meet."""
        model, (system, _, _, inputs, _) = self._model, self._posed
        most = _DATES_AT_ONCE // self._horizon
        if isinstance(system, BentSystem):
            most = min(most, _BENT_AT_ONCE // len(self._steps))
        size = max(1, most // math.prod(self._batch))

        def split(by_date: Tensor | None, axes: int = 1) -> Sequence[Any]:
            """In batches, from the last rows of a tensor that has `axes` after its dates."""
            if by_date is None:
                return [None] * math.ceil(len(self._origins) / size)
            rows = by_date.narrow(-1 - axes, -len(self._origins), len(self._origins))
            return (
                rows.expand(*self._batch, *rows.shape[-1 - axes :])
                .movedim(-1 - axes, 0)
                .split(size)
            )

        def split_each(by_name: dict[str, Tensor]) -> list[dict[str, Tensor]]:
            parts = {name: split(rows, 2) for name, rows in by_name.items()}
            return [{name: parts[name][i] for name in parts} for i in range(len(split(None)))]

        memories = model._memories(self._y, self._inputs, self._state)
        last_rows = {
            name: rows.unsqueeze(-2)
            for name, rows in inputs.items()
            if name not in model._inputs_of_the_past
        }
        fields = split(means), split(covs, 2), split_each(last_rows), *map(split, memories)
        laws = []
        for future, *state in zip(split_each(self._future_inputs()), *fields, strict=True):
            posed = model._pose(None, FilterState(*state), future, self._horizon)
            laws.append(self._law_of(posed, _unobserved(posed.system), posed.observations[..., :1]))
        return laws

    def _future_inputs(self) -> dict[str, Tensor]:
        """`(..., dates, horizon, width)`: held at each origin's row, unless they were given."""
        held = {
            name: rows.unsqueeze(-2).expand(*rows.shape[:-1], self._horizon, -1)
            for name, rows in self._inputs.items()
            if name not in self._model._inputs_of_the_past
        }
        return held | self._ahead

    def _law_of(self, posed: Posed, system: StateSpace, observations: Tensor) -> Marginals:
        _, means, covs = backends.run_filter(system, observations, self._model.backend)
        rows = [observations.shape[-2] - self._horizon + step - 1 for step in self._steps]
        law: Marginals = self._model._marginals(
            posed, rows, rows_at(means, rows, -2), rows_at(covs, rows, -3)
        )
        return law

    def _one_by_one(self) -> list[Marginals]:
        model, future, laws = self._model, self._future_inputs(), []
        for origin in self._origins:
            y = self._y[..., : origin + 1, :]
            inputs = {
                name: concatenate([rows[..., : origin + 1, :], future[name][..., origin, :, :]], -2)
                for name, rows in self._inputs.items()
                if name in future
            }
            if is_overridden(model, "forecast"):
                laws.append(self._by_its_forecast(y, inputs))
            else:
                posed = model._pose(y, self._state, inputs, self._horizon)
                tangents = linearize(posed.system, posed.observations, model.backend)
                laws.append(self._law_of(posed, tangents, posed.observations))
        if not (known := [law for law in laws if law is not None]):
            raise InputError(f"too few dates: a forecast needs {model.least_dates}")
        if len(known) < len(laws):
            laws = [_with_mask(law or known[0], law is None) for law in laws]
        return [joined([law], lambda parts, axis: parts[0].unsqueeze(axis)) for law in laws]

    def _by_its_forecast(self, y: Tensor, inputs: dict[str, Tensor]) -> Any:
        """None where the model refuses, and some member has fewer dates than it needs."""
        try:
            law: Forecast = self._model.forecast(y, self._horizon, state=self._state, **inputs)
        except InputError:
            if (~y.isnan()).any(-1).sum(-1).min() >= self._model.least_dates:
                raise
            return None
        rows = [step - 1 for step in self._steps]
        means, stds = (rows_at(part, rows, -2) for part in as_mixture(law.before_floor or law))
        if law.points is None:
            means, stds = means[None], stds[None]
        return Marginals(means, stds, law.degrees_of_freedom, law.floor)


def _with_mask(law: Marginals, is_unknown: bool) -> Marginals:
    return replace(law, unknown=torch.full((), is_unknown, device=law.means.device))


def _in_order(batches: list[Marginals]) -> Marginals:
    """One law with the origins just before the horizons, from those that have them first."""

    def along_origins(parts: list[Tensor], axis: int) -> Tensor:
        return torch.cat([part.movedim(axis, -3) for part in parts], -3)

    return joined(batches, along_origins)


def _unobserved(system: StateSpace) -> StateSpace:
    """The same states with a single series, since empty rows need no measurement."""
    names = "transition", "state_intercept", "shock_cov", "initial_mean", "initial_cov"
    return StateSpace(
        design=system.design.new_zeros(1, system.states),
        noise_var=system.design.new_ones(1),
        time_varying=[name for name in names if name in system.time_varying],
        **{name: getattr(system, name) for name in names},
    )


def _share_covariances(system: StateSpace, observations: Tensor) -> bool:
    """Whether it can be seen that all members have one system and the same gaps."""
    if not values_are_readable(observations):
        return False
    gaps = observations.isnan().reshape(-1, *observations.shape[-2:])
    is_one_system = not any(system.batch_shape_of(name) for name in system.tensors())
    return is_one_system and torch.equal(gaps, gaps[:1].expand_as(gaps))


def _in_closed_form(system: StateSpace, means: Tensor, covs: Tensor, steps: list[int]) -> Marginals:
    """Each cell's mean and variance are linear in the origin's filtered ones."""
    A, intercepts, shocks = _over_steps(system, steps)
    Z = system.design.unsqueeze(-3)
    offsets = system.observation_intercept.unsqueeze(-2) + matvec(Z, intercepts)
    noise = system.noise_covariance().diagonal(dim1=-2, dim2=-1)
    added = (Z @ shocks * Z).sum(-1) + noise
    loadings = (Z @ A).flatten(-3, -2)
    squares = (loadings.unsqueeze(-1) * loadings.unsqueeze(-2)).flatten(-2)
    # With a last state of 1, a single product gives the means.
    with_offsets = concatenate([loadings.mT, offsets.flatten(-2).unsqueeze(-2)], -2)
    centres = torch.nn.functional.pad(means, (0, 1), value=1) @ with_offsets
    variances = covs.flatten(-2) @ squares.mT + added.flatten(-2).unsqueeze(-2)
    shape = len(steps), system.series
    stds = root_of(variances).expand_as(centres)
    return Marginals(centres.unflatten(-1, shape)[None], stds.unflatten(-1, shape)[None])


def _over_steps(system: StateSpace, steps: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The transition, the intercept and the shocks' covariance over each number of steps."""
    A, c, Q = (system.over_time(name) for name in ("transition", "state_intercept", "shock_cov"))
    while A.shape[-3] < max(steps):
        # Those for 1 to k steps, each after k steps, are those for k + 1 to 2k.
        A, c, Q = (
            torch.cat([A, A @ A[..., -1:, :, :]], -3),
            concatenate([c, c + matvec(A, c[..., -1:, :])], -2),
            concatenate([Q, Q + A @ Q[..., -1:, :, :] @ A.mT], -3),
        )
    rows = [step - 1 for step in steps]
    return rows_at(A, rows, -3), rows_at(c, rows, -2), rows_at(Q, rows, -3)
