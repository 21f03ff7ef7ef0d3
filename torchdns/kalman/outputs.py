"""What the filter, the smoother and a forecast return."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torchdns import limits
from torchdns.errors import InputError, require_length
from torchdns.numerics.heavy_tails import MultivariateStudentT
from torchdns.numerics.linalg import cholesky, root_of
from torchdns.numerics.memory import require_memory
from torchdns.numerics.soft_floor import FlooredStudentT, SoftFloor
from torchdns.numerics.tensors import Movable, values_can_be_checked


class Filtered(NamedTuple):
    """What every back end computes: per-date log densities and the filtered moments."""

    log_likelihoods: Tensor
    means: Tensor
    covariances: Tensor


@dataclass(frozen=True)
class FilterState(Movable):
    """All that the filter needs to go on from the last date that it saw.

    To store it, `torch.save(vars(state), path)`; then `FilterState(**torch.load(path))`.

    Attributes:
        mean: `(..., states)`, filtered at that date.
        covariance: `(..., states, states)`.
        inputs: That date's row of each input, since the next step may depend on it.
        memory: Whatever else a model carries between dates, such as a network's hidden state.
        network_memory: The last rows, for a model `with_network`.
    """

    mean: Tensor
    covariance: Tensor
    inputs: dict[str, Tensor] = field(default_factory=dict)
    memory: Tensor | None = None
    network_memory: Tensor | None = None

    def detach(self) -> "FilterState":
        """The same state without its autograd history."""
        return FilterState(
            self.mean.detach(),
            self.covariance.detach(),
            {name: row.detach() for name, row in self.inputs.items()},
            None if self.memory is None else self.memory.detach(),
            None if self.network_memory is None else self.network_memory.detach(),
        )


@dataclass(frozen=True)
class FilterOutput(Movable):
    """The state at each date, given the data up to it.

    Attributes:
        log_likelihood: `(...)`, the log density of all observed cells.
        log_likelihoods: `(..., dates)`, each date's share, given the dates before it.
        means: `(..., dates, states)`, given the data up to and including each date.
        covariances: `(..., dates, states, states)`.
        predicted_means: `(..., dates, states)`, given the data before each date.
        predicted_covariances: `(..., dates, states, states)`.
        predictions: `(..., dates, series)`, the one-step forecast of each row; for a nonlinear
            model, the measurement at the predicted mean.
        state: Pass it as `state=` to go on from the last date.
    """

    log_likelihood: Tensor
    log_likelihoods: Tensor
    means: Tensor
    covariances: Tensor
    predicted_means: Tensor
    predicted_covariances: Tensor
    predictions: Tensor
    state: FilterState


@dataclass(frozen=True)
class SmootherOutput(Movable):
    """The state at each date, given all the data.

    Attributes:
        log_likelihood: `(...)`.
        means: `(..., dates, states)`.
        covariances: `(..., dates, states, states)`.
        lag_one_covariances: `(..., dates - 1, states, states)`; row `t` is `Cov(x_{t+1}, x_t)`.
    """

    log_likelihood: Tensor
    means: Tensor
    covariances: Tensor
    lag_one_covariances: Tensor


@dataclass(frozen=True)
class Forecast(Movable):
    """The law of each future date. Row 0 is the first date after the data.

    Attributes:
        mean: `(..., horizon, series)`.
        covariance: `(..., horizon, series, series)`, measurement noise included.
        state_mean: `(..., horizon, states)`.
        state_covariance: `(..., horizon, states, states)`.
        degrees_of_freedom: Of the Student's t with these moments; None if the law is normal.
        points: For a nonlinear model, `(points, ..., horizon, series)`: the means at equally likely
            states. The law is the even mixture of normals about them, and may be skewed.
        cross_covariance: In a scenario, `(..., horizon, series, states)`.
        floor: If there is one, the law is that of `floor(x)`, which is skewed. Its `covariance`
            then has exact variances, and the correlations of `x`.
        before_floor: The law of that `x`. The states are not floored.
    """

    mean: Tensor
    covariance: Tensor
    state_mean: Tensor
    state_covariance: Tensor
    degrees_of_freedom: int | None = None
    points: Tensor | None = None
    cross_covariance: Tensor | None = None
    floor: SoftFloor | None = None
    before_floor: "Forecast | None" = None

    @property
    def std(self) -> Tensor:
        """`(..., horizon, series)`, the standard error of each forecast."""
        return root_of(self.covariance.diagonal(dim1=-2, dim2=-1))

    @property
    def median(self) -> Tensor:
        """`(..., horizon, series)`. For a nonlinear model it leaves out the noise."""
        if self.floor is not None and self.before_floor is not None:
            return self.floor(self.before_floor.mean)
        return self.mean if self.points is None else self.points.median(0).values

    @property
    def distribution(self) -> MultivariateNormal | MultivariateStudentT | FlooredStudentT:
        """Each date's own law, with batch shape `(..., horizon)`.

        For their joint law see `KalmanFilter.distribution`. A scenario's has no density.
        For a nonlinear model it is only the normal with the right moments; see `points`.
        """
        if self.floor is not None and self.before_floor is not None:
            base = cast(MultivariateStudentT, self.before_floor.distribution)
            return FlooredStudentT(base, self.floor, self.mean, self.covariance)
        root = cholesky(self.covariance)
        if values_can_be_checked(root) and root.isnan().any():
            raise InputError("this forecast fixes some cells exactly, so it has no density")
        if self.degrees_of_freedom is not None:
            return MultivariateStudentT(self.mean, root, self.degrees_of_freedom)
        return MultivariateNormal(self.mean, scale_tril=root, validate_args=False)


def floored(law: Forecast, floor: SoftFloor | None) -> Forecast:
    """A Student's t after it has passed through the floor."""
    if floor is None:
        return law
    before = law.std
    mean, std = floor.moments(law.mean, before, cast(int, law.degrees_of_freedom))
    scale = std / before.masked_fill(before == 0, 1)
    covariance = law.covariance * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
    return replace(law, mean=mean, covariance=covariance, floor=floor, before_floor=law)


@dataclass(frozen=True)
class Paths(Movable):
    """Simulated futures.

    Attributes:
        observations: `(paths, ..., horizon, series)`, measurement noise included.
        states: `(paths, ..., horizon, states)`.
    """

    observations: Tensor
    states: Tensor

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """`(levels, ..., horizon, series)`: quantiles of the observations across paths."""
        return path_quantiles(self.observations, levels)


def path_quantiles(paths: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles along axis 0, a date at a time: `torch.quantile` refuses large tensors."""
    require_length("quantile levels", levels, limits.LIST_LENGTH)
    if not hasattr(levels, "__len__") or not all(
        isinstance(level, Real) and 0 <= float(level) <= 1 for level in levels
    ):
        raise InputError(f"quantile levels must be a list, each between 0 and 1; got {levels}")
    require_memory(f"{len(levels):,} quantiles", (len(levels), *paths.shape[1:]), paths, 3)
    position = paths.new_tensor(levels) * (len(paths) - 1)
    below, above = position.floor().long(), position.ceil().long()
    share = (position - below).view(-1, *[1] * (paths.ndim - 2))
    ordered = (date.sort(0).values for date in paths.unbind(-2))
    return torch.stack([values[below].lerp(values[above], share) for values in ordered], -2)


# So that `torch.func` can return them.
for _output in (FilterState, FilterOutput, SmootherOutput, Forecast, SoftFloor):
    torch.export.register_dataclass(_output)
