"""`KalmanFilter`, the module that every model extends."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdns import limits
from torchdns.errors import InputError, require_choice, require_count
from torchdns.kalman import backends
from torchdns.kalman.backends import BACKENDS, Backend
from torchdns.kalman.calls import Posed, checked_input, in_full_precision
from torchdns.kalman.constrained import ConstrainedModule
from torchdns.kalman.distribution import PanelDistribution
from torchdns.kalman.forecast import forecast, marginals
from torchdns.kalman.forgetting import warn_if_forgetful
from torchdns.kalman.fused.forms import Stated, Wanted
from torchdns.kalman.horizons import Horizon, dates_in, steps_in
from torchdns.kalman.marginals import Marginals
from torchdns.kalman.nonlinear import linearize
from torchdns.kalman.nonlinear.bend import Bend, call_with
from torchdns.kalman.nonlinear.tangents import BentSystem, signal
from torchdns.kalman.origins import Origins
from torchdns.kalman.outputs import FilterOutput, FilterState, Forecast, Paths, SmootherOutput
from torchdns.kalman.parallel import predict
from torchdns.kalman.sampling import sample_posterior, simulate
from torchdns.kalman.system import StateSpace, rows_at
from torchdns.numerics.linalg import concatenate, matvec
from torchdns.numerics.memory import require_memory
from torchdns.numerics.random import Seed
from torchdns.numerics.tensors import as_rows, as_tensor, is_traced


class KalmanFilter(ConstrainedModule):
    """A Gaussian state-space model as a module. A subclass writes `system`, and inherits the rest.

    One whose observations are not linear in the state also writes `measurement`.

    Data are `(..., dates, series)`, with NaN for a missing cell. Other keyword arguments of a call
    are *inputs*, each `(..., dates, width)`, and are handed to `system`.

    Parameters are layers in `self.constrained`, plain `nn.Parameter`s, or submodules.

    Args:
        backend: "fused" (CPU kernel), "scan" (parallel in time), "reference" (a plain loop), or
            "auto", which is "fused" on the CPU and for small problems on a GPU, else "scan".
    """

    #: The fewest dates with data that the model can be fitted to.
    least_dates: int = 1
    #: The climbs of a fit that is not told how many. None searches for as long as that pays.
    default_starts: int | None = None
    #: Whether a nonlinear measurement gets the iterated extended Kalman filter, or the plain one.
    iterated: bool = True
    #: The most passes of that filter. All of them are run in a trace, and on a GPU under "scan".
    max_passes: int = 100
    #: Inputs that describe the data's own cells, and so have no rows for the future.
    _inputs_of_the_past: tuple[str, ...] = ()
    #: Derived inputs that rightly depend on their own date's data, and change no forecast.
    _inputs_of_the_day: tuple[str, ...] = ()

    def __init__(self, backend: Backend = "auto") -> None:
        super().__init__()
        require_choice("backend", backend, BACKENDS)
        self.backend = backend
        #: Plain values that rebuild the model: the arguments of its class, without `backend`.
        self.hyperparameters: dict[str, Any] = {}

    # What a subclass writes.

    def system(self, *args: Any, **inputs: Any) -> StateSpace:
        """The system at the current parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define system()")

    def measurement(self, states: Tensor, *args: Any, **inputs: Any) -> Tensor:
        """`(..., dates, series)`: the observations without noise, at `(..., dates, states)`.

        It replaces the system's design and observation intercept, which then only give the filter
        its first guess. Any differentiable torch function of each date's own state will do.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no measurement() of its own")

    def initialize(self, observations: Any, *args: Any, **inputs: Any) -> None:
        """Set the parameters that are not frozen to a start computed from the data."""

    def randomize(self, observations: Any, rng: np.random.Generator, **inputs: Any) -> None:
        """Move from the start to another plausible one, for the global search."""
        with torch.no_grad():
            for raw in self.parameters():
                if raw.requires_grad:
                    raw.add_(as_tensor(rng.normal(0, 0.5, tuple(raw.shape)), "a draw", raw))

    def derive_inputs(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> tuple[dict[str, Tensor], Tensor | None]:
        """The inputs for `system`, and the memory to carry on, for a model that reads its data.

        Row `t` of a derived input may depend only on the observations before `t`. The memory
        comes back with the next rows, and is None only for a model that does not read its data.
        """
        return inputs, memory

    def penalty(self) -> Tensor | float:
        """A term that likelihood estimators add to the negative log-likelihood."""
        return 0.0

    # What it inherits.

    def _fused_form(self, observations: Any) -> Stated | None:
        """A plain call's problem in a form that spares the kernel `system`, if there is one."""
        return None

    def _bend(self, system: StateSpace, inputs: dict[str, Tensor]) -> Bend | None:
        """What the measurement adds to the linear `system`, if it is not linear."""
        if not has_own_measurement(self):
            return None
        parameters = dict(self.named_parameters())

        def departure(states: Tensor, intercept: Tensor, design: Tensor, *rest: Tensor) -> Tensor:
            values = dict(zip(parameters, rest[: len(parameters)], strict=True))
            given = dict(zip(inputs, rest[len(parameters) :], strict=True))
            linear = intercept + matvec(design, states)
            own = call_with(self, values, lambda: self.measurement(states, **given))
            if own.shape[-2:] != linear.shape[-2:]:
                raise InputError(
                    f"measurement() must return shape {tuple(linear.shape)} for states of shape "
                    f"{tuple(states.shape)}, got {tuple(own.shape)}"
                )
            return own - linear

        line = system.over_time("observation_intercept"), system.over_time("design")
        return Bend(departure, (*line, *parameters.values(), *inputs.values()), system.states)

    def _whole_system(
        self, inputs: dict[str, Tensor], state: FilterState | None = None, rows: Any = None
    ) -> StateSpace:
        """`system`, with any bend, and from `state` on."""
        stated = None if inputs else self._fused_form(rows)
        system = stated.system() if stated else self.system(**inputs)
        if state is not None:
            system = system.replace(initial_mean=state.mean, initial_cov=state.covariance)
        if (bend := self._bend(system, inputs)) is None:
            return system
        require_count("max_passes", self.max_passes, maximum=limits.PASSES)
        return BentSystem(system, bend, self.iterated, self.max_passes)

    def _bend_ahead(self, posed: Posed, horizon: int) -> Bend | None:
        """The bend of the last `horizon` dates alone."""
        if not isinstance(posed.system, BentSystem):
            return None
        inputs = {name: rows[..., -horizon:, :] for name, rows in posed.inputs.items()}
        return self._bend(posed.system.cut(slice(-horizon, None)), inputs)

    def _marginals(self, posed: Posed, rows: list[int], means: Tensor, covs: Tensor) -> Marginals:
        """The law of each cell of some future rows, given the states' moments there."""
        system, bend = posed.system.at_dates(rows), None
        if isinstance(posed.system, BentSystem):
            inputs = {name: rows_at(values, rows, -2) for name, values in posed.inputs.items()}
            bend = self._bend(system, inputs)
        return marginals(system, means, covs, bend)

    @property
    def _input_network(self) -> Any:
        """The `InputNetwork` that `with_network` gave it, or None."""
        return self._modules.get("input_network")

    def _memory_by_date(
        self, observations: Tensor, inputs: dict[str, Tensor], memory: Tensor | None
    ) -> Tensor | None:
        """`(..., dates, width)`: what `derive_inputs` would return as the memory after each row."""
        return None

    def _memories(
        self, y: Tensor, inputs: dict[str, Any], state: FilterState | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """A state's `memory` and `network_memory`, after each row."""
        memory = self._memory_by_date(y, inputs, state.to(y).memory if state else None)
        return memory, self._network_memories(y, inputs, state)

    def _network_memories(
        self, y: Tensor, inputs: dict[str, Any], state: FilterState | None
    ) -> Tensor | None:
        if (network := self._input_network) is None:
            return None
        memories: Tensor = network.memories(self, y, inputs, state and state.to(y).network_memory)
        return memories

    def _dates_in(self, horizon: Horizon) -> int:
        return dates_in(horizon, None)

    def _predict(self, posed: Posed, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor]:
        """Each date's moments given the dates before it, from the filtered moments."""
        return predict(posed.system, means, covs, posed.first)

    @in_full_precision
    def forward(
        self, observations: Any, *, state: FilterState | None = None, **inputs: Any
    ) -> FilterOutput:
        """Filter the data, from the initial distribution or onward from an earlier `state`."""
        system, y, first, derived, memory = posed = self._pose(observations, state, inputs)
        network_memory = None
        if self._input_network is not None:
            by_date = self._network_memories(y[..., first:, :], inputs, state)
            network_memory = None if by_date is None else by_date[..., -1, :].clone()
        densities, means, covs = backends.run_filter(
            linearize(system, y, self.backend), y, self.backend
        )
        predicted_means, predicted_covs = self._predict(posed, means, covs)
        last_inputs = {name: rows[..., -1:, :] for name, rows in derived.items()}
        return FilterOutput(
            log_likelihood=densities.sum(-1),
            log_likelihoods=densities[..., first:],
            means=means[..., first:, :],
            covariances=covs[..., first:, :, :],
            predicted_means=predicted_means,
            predicted_covariances=predicted_covs,
            predictions=signal(system, predicted_means, first),
            state=FilterState(
                means[..., -1, :], covs[..., -1, :, :], last_inputs, memory, network_memory
            ),
        )

    @in_full_precision
    def log_prob(
        self, observations: Any, *, state: FilterState | None = None, **inputs: Any
    ) -> Tensor:
        """The log-likelihood alone, of shape `(...)`: the fast path for training.

        It is NaN where no density exists, as when more series are exact than there are states;
        and, with a warning, where a nonlinear model's passes do not converge.
        """
        if state is None and not inputs and (outputs := self._shortcut(observations, "total")):
            return outputs[0]
        system, y, *_ = self._pose(observations, state, inputs)
        tangents = linearize(system, y, self.backend, strict=False)
        return backends.log_likelihood(tangents, y, self.backend)

    @in_full_precision
    def smooth(
        self, observations: Any, *, state: FilterState | None = None, **inputs: Any
    ) -> SmootherOutput:
        """The state at every date, given all the data."""
        plain = state is None and not inputs and not is_traced()
        if plain and (outputs := self._shortcut(observations, "smoother")):
            return SmootherOutput(*outputs)
        system, y, first, _, _ = self._pose(observations, state, inputs)
        smoothed = backends.run_smoother(linearize(system, y, self.backend), y, self.backend)
        return SmootherOutput(
            smoothed.log_likelihood,
            smoothed.means[..., first:, :],
            smoothed.covariances[..., first:, :, :],
            smoothed.lag_one_covariances[..., first:, :, :],
        )

    @in_full_precision
    def forecast(
        self,
        observations: Any,
        horizon: Horizon,
        *,
        given: Any = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> Forecast:
        """The law of each of the `horizon` dates after the data.

        Args:
            observations: The data; or None, to forecast from `state` alone.
            horizon: The number of dates; or a time such as "5Y", if the model has a `dt`. Inputs
                need rows for these dates too.
            given: `(..., horizon, series)`, a scenario: future cells to condition on, else NaN.
            state: Where the data begin.
            **inputs: Per-date inputs of the system.
        """
        horizon = self._dates_in(horizon)
        system, y, *_ = posed = self._pose(observations, state, inputs, horizon)
        scenario = None if given is None else as_tensor(given, "given", y)
        return forecast(
            system, y, horizon, self.backend, scenario, self._bend_ahead(posed, horizon)
        )

    @in_full_precision
    def forecast_each(
        self,
        observations: Any,
        horizons: Horizon | Sequence[Horizon],
        *,
        state: FilterState | None = None,
        first_origin: int = 0,
        ahead: Mapping[str, Any] | None = None,
        **inputs: Any,
    ) -> Marginals:
        """Forecasts from every date, `(..., dates, horizons, series)`, to train on or to score.

        Row `t` is `forecast(observations[..., : t + 1, :])`, or NaN if those are too few dates.

        Args:
            observations: The data.
            horizons: A list of dates ahead, or of times such as "6M". A single one means 1 to it.
            state: Where the data begin.
            first_origin: The row of the first forecast. Those before it are only filtered.
            ahead: By name, inputs for the future, each `(..., dates, steps, width)`: for each
                origin, and each step up to the furthest horizon.
            **inputs: Per-date inputs, for the data's rows alone. Unless `ahead` has one, it is
                held at the origin's row, since its later rows may rest on later data.
        """
        require_count("first_origin", first_origin, minimum=0)
        steps = steps_in(horizons, self._dates_in)
        return Origins(self, observations, steps, state, first_origin, ahead or {}, inputs).laws()

    @in_full_precision
    def simulate(
        self,
        observations: Any,
        horizon: Horizon,
        paths: int = 10_000,
        *,
        seed: Seed = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> Paths:
        """Monte Carlo paths of the `horizon` dates after the data. They are differentiable.

        With None for the data, paths begin after `state`, or else at the initial distribution.
        """
        horizon = self._dates_in(horizon)
        system, y, *_ = posed = self._pose(observations, state, inputs, horizon)
        bend = self._bend_ahead(posed, horizon)
        return simulate(system, y, horizon, paths, self.backend, seed, bend)

    @in_full_precision
    def sample_posterior(
        self,
        observations: Any,
        draws: int,
        *,
        seed: Seed = None,
        state: FilterState | None = None,
        **inputs: Any,
    ) -> Tensor:
        """`(draws, ..., dates, states)`: state paths given all the data. They have no gradient."""
        with torch.no_grad():
            system, y, first, _, _ = self._pose(observations, state, inputs)
            tangents = linearize(system, y, self.backend)
            return sample_posterior(tangents, y, draws, self.backend, seed)[..., first:, :]

    def distribution(
        self, dates: int, *, state: FilterState | None = None, **inputs: Any
    ) -> PanelDistribution:
        """The joint law of `dates` rows: the first ones, or the ones after `state`."""
        return PanelDistribution(self, dates, state, inputs)

    def _pose(
        self, observations: Any, state: FilterState | None, inputs: dict[str, Any], horizon: int = 0
    ) -> Posed:
        """Check a call's arguments, and build the system and the rows that answer it."""
        if state is not None and not isinstance(state, FilterState):
            raise InputError(f"state must be an output's .state, got {type(state).__name__}")
        like = self._like
        state = state and state.to(like)
        if observations is None and horizon:
            observations = like.new_empty(0, self._series(state, inputs))
        y = as_tensor(observations, "the data", like)
        if y.ndim < 2 or y.shape[-2] + horizon == 0:
            raise InputError(
                f"the data must have shape (..., dates, series), with at least one date; "
                f"got {tuple(y.shape)}"
            )
        dates, network = y.shape[-2], self._input_network
        if state is not None and (network is None) != (state.network_memory is None):
            raise InputError("the state and the model must both have a network, or neither")
        if network is not None:
            inputs = network.add_inputs(self, y, inputs, state and state.network_memory, horizon)
        given = {
            name: checked_input(name, rows, dates, horizon, like)
            for name, rows in inputs.items()
            if rows is not None
        }
        if horizon:
            covariances = *y.shape[:-2], horizon, y.shape[-1] + 4, y.shape[-1] + 4
            require_memory(f"a forecast of {horizon:,} dates", covariances, y, 4)
            y = nn.functional.pad(y, (0, 0, 0, horizon), value=torch.nan)
        if state is not None:
            warn_if_forgetful(self, y.shape[-1], given)
        given, memory = self.derive_inputs(y, given, state.memory if state else None)
        if state is not None:
            if given.keys() != state.inputs.keys():
                raise InputError(
                    f"the state was filtered with the inputs {sorted(state.inputs)}, "
                    f"but this call gives {sorted(given)}"
                )
            given = {name: concatenate([state.inputs[name], given[name]], -2) for name in given}
            y = nn.functional.pad(y, (0, 0, 1, 0), value=torch.nan)
        system = self._whole_system(given, state, y)
        y = y if y.dtype is system.design.dtype else y.to(system.design.dtype)
        return Posed(system, y, int(state is not None), given, memory)

    def _shortcut(self, observations: Any, wanted: Wanted) -> Sequence[Tensor]:
        """The kernel's outputs by `_fused_form`; or nothing, and the long way finds any fault."""
        if (stated := self._fused_form(observations)) is None:
            return ()
        outputs = backends.run_kernel(stated, observations.shape[:-2], wanted)
        return outputs if is_traced() or backends.is_finite(outputs[0]) else ()

    def _series(self, state: FilterState | None, inputs: dict[str, Any]) -> int:
        """The number of observed series, for a call that brings no data to show it."""
        given = {
            name: as_rows(rows, name, self._like)
            for name, rows in inputs.items()
            if rows is not None
        }
        return self.system(**(state.inputs if state else given)).series


def has_own_measurement(model: KalmanFilter) -> bool:
    """A member of that name that takes no states is a subclass's own helper, and is left alone."""
    own = type(model).measurement
    if own is KalmanFilter.measurement or not callable(own):
        return False
    return len(inspect.signature(own).parameters) > 1
