"""A model's law over whole panels, as a `torch.distributions` object."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.kalman.outputs import FilterState
from torchdns.numerics.memory import require_memory
from torchdns.numerics.random import Seed
from torchdns.numerics.tensors import as_rows, as_tensor


class PanelDistribution(Distribution):
    """The joint law of `(dates, series)` panels. Made by `KalmanFilter.distribution`.

    It reads the model's parameters when it is used. `log_prob` takes NaN for a missing cell.
    """

    has_rsample = True
    arg_constraints = {}  # noqa: RUF012 (torch declares it as an instance property)
    support = constraints.independent(constraints.real, 2)

    def __init__(
        self, model: Any, dates: int, state: FilterState | None, inputs: dict[str, Any]
    ) -> None:
        require_count("dates", dates, maximum=limits.DATES)
        self._model, self._state, self._inputs = model, state, inputs
        system, rows, *_, memory = model._pose(None, state, inputs, dates)
        self._reads_its_data = memory is not None or model._input_network is not None
        event = torch.Size([dates, system.series])
        super().__init__(system.batch_shape_with(rows), event, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    def log_prob(self, value: Tensor) -> Tensor:
        value = as_tensor(value, "the value", self._model._like)
        if value.shape[-2:] != self.event_shape:
            raise InputError(
                f"the value must end in shape {tuple(self.event_shape)}, got {tuple(value.shape)}"
            )
        return self._model.log_prob(value, state=self._state, **self._inputs)

    def rsample(self, sample_shape: Sequence[int] = (), seed: Seed = None) -> Tensor:
        count, dates = math.prod(sample_shape), self.event_shape[0]
        if self._reads_its_data:
            shape = count, *self.batch_shape, *self.event_shape
            require_memory(f"{count:,} panels", shape, self._model._like, 2)
            panels = self._date_by_date(count, seed)
        else:
            options = {"seed": seed, "state": self._state, **self._inputs}
            panels = self._model.simulate(None, dates, count, **options).observations
        return panels.reshape(*sample_shape, *self.batch_shape, *self.event_shape)

    def _moments(self) -> tuple[Tensor, Tensor]:
        if self._reads_its_data:
            raise NotImplementedError("a model that reads its own data has no closed-form moments")
        law = self._model.forecast(None, self.event_shape[0], state=self._state, **self._inputs)
        return law.mean, law.covariance.diagonal(dim1=-2, dim2=-1)

    def _date_by_date(self, count: int, seed: Seed) -> Tensor:
        """Draw a row, filter it, and repeat: the system depends on the rows drawn so far."""
        model, state, rows = self._model, self._state, []
        if isinstance(seed, int):
            seed = torch.Generator(model._like.device).manual_seed(seed)
        inputs = {name: as_rows(value, name, model._like) for name, value in self._inputs.items()}
        for t in range(self.event_shape[0]):
            now = {name: value[..., t : t + 1, :] for name, value in inputs.items()}
            drawn = model.simulate(None, 1, count if t == 0 else 1, seed=seed, state=state, **now)
            rows.append(drawn.observations if t == 0 else drawn.observations[0])
            state = model.forward(rows[-1], state=state, **now).state
        return torch.cat(rows, -2)
