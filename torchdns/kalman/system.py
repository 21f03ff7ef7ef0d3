"""The container for a linear Gaussian system. Time indexing is defined here."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import InputError, require_choice
from torchdns.numerics.linalg import (
    block_diagonal,
    broadcast,
    cholesky,
    concatenate,
    identity_like,
    solve,
    spectral_radius,
    stationary_covariance,
)
from torchdns.numerics.tensors import values_can_be_checked

# The axes of each field at one date: "n" counts states and "m" observed series.
AXES = {
    "transition": "nn",
    "state_intercept": "n",
    "shock_cov": "nn",
    "design": "mn",
    "observation_intercept": "m",
    "noise_var": "m",
    "initial_mean": "n",
    "initial_cov": "nn",
    "noise_cov": "mm",
}
_MAY_VARY = [name for name in AXES if not name.startswith("initial")]


class StateSpace:
    """A linear Gaussian state-space system.

    ```
    x_0 ~ N(initial_mean, initial_cov)
    x_t = state_intercept_t + transition_t x_{t-1} + N(0, shock_cov_t)        t >= 1
    y_t = observation_intercept_t + design_t x_t + N(0, diag(noise_var_t) + noise_cov_t)
    ```

    `x_0` is the state at the first observed date, and row `t` of a transition field leads *into*
    date `t`. Row 0 of those fields therefore serves only the default, stationary, start.

    Leading axes are a batch and broadcast. A field named in `time_varying` has one more axis, for
    time, just before its own. Intercepts and noise default to zero.

    Args:
        transition: `(..., states, states)`.
        shock_cov: `(..., states, states)`, positive semi-definite.
        design: `(..., series, states)`.
        noise_var: `(..., series)`, the variances of independent noise. Zero is allowed.
        noise_cov: `(..., series, series)`, for noise that is correlated across series.
        state_intercept: `(..., states)`.
        observation_intercept: `(..., series)`.
        initial_mean: `(..., states)`.
        initial_cov: `(..., states, states)`.
        time_varying: The names of the fields that have a time axis.
    """

    def __init__(
        self,
        *,
        transition: Tensor,
        shock_cov: Tensor,
        design: Tensor,
        noise_var: Tensor | None = None,
        noise_cov: Tensor | None = None,
        state_intercept: Tensor | None = None,
        observation_intercept: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_cov: Tensor | None = None,
        time_varying: Iterable[str] = (),
    ) -> None:
        if not isinstance(design, Tensor) or design.ndim < 2:
            raise InputError("design must be a tensor of shape (..., series, states)")
        self.series, self.states = design.shape[-2:]

        self.transition = transition
        self.shock_cov = shock_cov
        self.design = design
        self.noise_var = _or_zeros(noise_var, self.series, design)
        self.noise_cov = noise_cov
        self.state_intercept = _or_zeros(state_intercept, self.states, design)
        self.observation_intercept = _or_zeros(observation_intercept, self.series, design)
        self.time_varying = frozenset(time_varying)
        for name in self.time_varying:
            require_choice("time_varying", name, _MAY_VARY)
        if initial_mean is None or initial_cov is None:
            self._conform()
            initial_mean, initial_cov = self._stationary_start(initial_mean, initial_cov)
        self.initial_mean: Tensor = initial_mean
        self.initial_cov: Tensor = initial_cov
        self._conform()

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are set, by name."""
        return {name: getattr(self, name) for name in AXES if getattr(self, name, None) is not None}

    def replace(self, **changes: Any) -> "StateSpace":
        """A copy with some arguments changed. The initial distribution stays unless named."""
        return StateSpace(**{**self.tensors(), "time_varying": self.time_varying, **changes})

    def over_time(self, name: str) -> Tensor:
        """A field with a time axis, which has length 1 if the field is constant."""
        field: Tensor = getattr(self, name)
        return field if name in self.time_varying else field.unsqueeze(-1 - len(AXES[name]))

    def at(self, name: str, date: int) -> Tensor:
        """A field at one date."""
        field: Tensor = getattr(self, name)
        return field.select(-1 - len(AXES[name]), date) if name in self.time_varying else field

    def during(self, name: str, dates: slice) -> Tensor:
        """`over_time`, cut to some dates. A constant field keeps its axis of length 1."""
        field = self.over_time(name)
        if name not in self.time_varying:
            return field
        return field[..., dates, :] if len(AXES[name]) == 1 else field[..., dates, :, :]

    def cut(self, dates: slice) -> "StateSpace":
        """The system with its time-varying fields cut to some dates."""
        return self.replace(**{name: self.during(name, dates) for name in self.time_varying})

    def at_dates(self, dates: list[int]) -> "StateSpace":
        """The system with its time-varying fields at these dates alone."""
        chosen = {
            name: rows_at(getattr(self, name), dates, -1 - len(AXES[name]))
            for name in self.time_varying
        }
        return self.replace(**chosen)

    def batch_shape_of(self, name: str) -> torch.Size:
        field: Tensor = getattr(self, name)
        return field.shape[: field.ndim - len(AXES[name]) - (name in self.time_varying)]

    def noise_covariance(self, dates: slice = slice(None)) -> Tensor:
        """The whole covariance of the noise, `(..., dates or 1, series, series)`."""
        independent = torch.diag_embed(self.during("noise_var", dates))
        if self.noise_cov is None:
            return independent
        return independent + self.during("noise_cov", dates)

    def batch_shape_with(self, observations: Tensor) -> torch.Size:
        """Check that `observations` fit this system, and return the batch shape they share."""
        if observations.ndim < 2 or observations.shape[-1] != self.series:
            raise InputError(
                f"the model observes {self.series} series, so the data must have shape "
                f"(..., dates, {self.series}); got {tuple(observations.shape)}"
            )
        dates = observations.shape[-2]
        if observations.numel() == 0:
            raise InputError(f"the data are empty: their shape is {tuple(observations.shape)}")
        for name in self.time_varying:
            rows = getattr(self, name).shape[-1 - len(AXES[name])]
            if rows != dates:
                raise InputError(f"{name} covers {rows} dates, but the data have {dates}")
        fields = self.tensors()
        further_axes = sum([field.ndim - len(AXES[name]) for name, field in fields.items()])
        if further_axes == len(self.time_varying):
            return observations.shape[:-2]
        return common_batch([observations.shape[:-2], *map(self.batch_shape_of, fields)])

    def with_series(self, design: Tensor, intercept: Tensor, noise_var: Tensor) -> "StateSpace":
        """Append series with independent noise, whose `design` may leave out the last states.

        The design and the intercept have a time axis, of length 1 if they are constant.
        """
        pad, count = torch.nn.functional.pad, design.shape[-2]
        new = {
            "design": pad(design, (0, self.states - design.shape[-1])),
            "observation_intercept": intercept,
            "noise_var": noise_var.unsqueeze(-2),
        }
        fields, varying = dict[str, Any](), set(self.time_varying)
        for name, rows in new.items():
            axis = -len(AXES[name])
            varying |= {name} if rows.shape[axis - 1] > 1 else set()
            joined = concatenate([self.over_time(name), rows], axis)
            fields[name] = joined if name in varying else joined.squeeze(axis - 1)
        if self.noise_cov is not None:
            fields["noise_cov"] = pad(self.noise_cov, (0, count, 0, count))
        return self.replace(**fields, time_varying=varying)

    def with_noise_states(self, roots: Tensor, shock_cov: Tensor, varying: bool) -> "StateSpace":
        """Append one state per series: `v_t = roots * v_{t-1} + N(0, shock_cov)`, added to `y_t`.

        `varying` says whether `shock_cov` has a time axis. The new states start stationary.
        """
        pad = torch.nn.functional.pad
        autoregression = torch.diag_embed(roots)
        first_cov = shock_cov[..., 0, :, :] if varying else shock_cov
        own_cov = self.over_time("shock_cov") if varying else self.shock_cov
        if "transition" in self.time_varying:
            autoregression = autoregression.unsqueeze(-3)
        if "shock_cov" in self.time_varying and not varying:
            shock_cov = shock_cov.unsqueeze(-3)
        stationary = first_cov / (1 - roots.unsqueeze(-1) * roots.unsqueeze(-2))
        return self.replace(
            transition=block_diagonal(self.transition, autoregression),
            shock_cov=block_diagonal(own_cov, shock_cov),
            design=concatenate([self.design.mT, identity_like(shock_cov)], -2).mT,
            state_intercept=pad(self.state_intercept, (0, self.series)),
            initial_mean=pad(self.initial_mean, (0, self.series)),
            initial_cov=block_diagonal(self.initial_cov, stationary),
            time_varying=self.time_varying | ({"shock_cov"} if varying else set()),
        )

    def with_independent_noise(self) -> "StateSpace":
        """The same law for `y`, with correlated noise moved into extra states.

        Unlike whitening, this needs no inverse of the noise covariance and no work per gap pattern.
        """
        if self.noise_cov is None:
            return self
        rest = self.replace(noise_cov=None, time_varying=self.time_varying - {"noise_cov"})
        roots = self.noise_cov.new_zeros(self.series)
        return rest.with_noise_states(roots, self.noise_cov, "noise_cov" in self.time_varying)

    def _conform(self) -> None:
        """Raise on a wrong shape, and bring the fields to one dtype."""
        n, m, fields = self.states, self.series, self.tensors()
        shapes = {"n": (n,), "m": (m,), "nn": (n, n), "mn": (m, n), "mm": (m, m)}
        for name, field in fields.items():
            if not isinstance(field, Tensor):
                raise InputError(f"{name} must be a tensor, got {type(field).__name__}")
            own, shape, varies = shapes[AXES[name]], tuple(field.shape), name in self.time_varying
            if shape[-len(own) :] != own or len(shape) < len(own) + varies:
                expected = ", ".join(["..."] + ["dates"] * varies + [str(size) for size in own])
                raise InputError(f"{name} must have shape ({expected}), got {shape}")
        if len(dtypes := {field.dtype for field in fields.values()}) > 1:
            widest = torch.float64 if torch.float64 in dtypes else torch.float32
            for name, field in fields.items():
                setattr(self, name, field.to(widest))

    def _stationary_start(self, mean: Tensor | None, cov: Tensor | None) -> tuple[Tensor, Tensor]:
        transition = self.at("transition", 0)
        checked = values_can_be_checked(transition)
        if checked and transition.isfinite().all():
            radius = float(spectral_radius(transition.detach().cpu()).max())
            if radius >= 1:
                raise InputError(
                    f"the transition has a root of size {radius:.6g}, so there is no stationary "
                    "start; give initial_mean and initial_cov"
                )
        if mean is None:
            mean = solve(identity_like(transition) - transition, self.at("state_intercept", 0))
        if cov is None:
            cov = stationary_covariance(transition, self.at("shock_cov", 0))
            if not checked:
                # Only a stable transition has a positive definite solution for unit shocks.
                root = cholesky(
                    stationary_covariance(transition, identity_like(transition)).detach()
                )
                cov = cov + 0 * root
        return mean, cov


def rows_at(tensor: Tensor, rows: list[int], axis: int) -> Tensor:
    """As indexing by a list, which would wait for a GPU."""
    places = torch.tensor(rows, device="cpu").to(tensor.device, non_blocking=True)
    return tensor.index_select(axis, places)


def _or_zeros(vector: Tensor | None, size: int, like: Tensor) -> Tensor:
    return like.new_zeros(size) if vector is None else vector


def common_batch(shapes: Sequence[Sequence[int]]) -> torch.Size:
    """The shape that these batch shapes broadcast to."""
    try:
        return torch.Size(broadcast(*map(tuple, shapes)))
    except RuntimeError:
        listed = " and ".join(dict.fromkeys(str(tuple(shape)) for shape in shapes if shape))
        raise InputError(f"the batch shapes {listed} do not broadcast") from None
