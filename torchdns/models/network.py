"""`with_network`: any module sets a model's inputs from the last rows of its data."""

import copy
import functools
import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchdns import limits
from torchdns.curves.bonds import BONDS
from torchdns.errors import InputError, require_count
from torchdns.kalman import KalmanFilter
from torchdns.kalman.forgetting import stirred
from torchdns.models.base import YieldCurveModel
from torchdns.models.parts.recursions import carry_forward, since_last
from torchdns.numerics.linalg import broadcast, matvec
from torchdns.numerics.memory import require_memory
from torchdns.numerics.tensors import as_rows, values_can_be_checked

_Model = TypeVar("_Model", bound=KalmanFilter)
# The members on which a network is tried once, together and in halves.
_TRIED = 6
_BY_MATURITY = ("yield_shift", "noise_scale")


def with_network(model: _Model, network: nn.Module, context: int = 24) -> _Model:
    """A copy of the model, whose inputs on each date a network sets from the dates before it.

    The network is called as `network(past)`. `past` is `(batch, context, columns)`: the last rows
    that have quotes, oldest first, and then any covariates as further columns. It has no NaN. The
    network returns that date's inputs by name, such as `{"shock_scale": ...}`, each
    `(batch, width)`; a forecast holds them. Or each is `(batch, steps, width)`, for that date and
    the next ones of a forecast or a gap, and the last step is held.

    Args:
        model: Any model that takes inputs. It is not changed.
        network: It is not copied, and becomes the submodule `input_network.network`.
        context: The rows that it sees.
    """
    if not isinstance(model, KalmanFilter):
        raise InputError(f"the model must be a KalmanFilter, got {type(model).__name__}")
    if not isinstance(network, nn.Module):
        raise InputError(f"the network must be a torch.nn.Module, got {type(network).__name__}")
    if model._input_network is not None:
        raise InputError("this model has a network already; put both into one module")
    require_count("context", context, maximum=limits.LAGS)
    other = copy.deepcopy(model)
    other.input_network = InputNetwork(network, context, model)
    return other


class _Past(NamedTuple):
    """What is known before each date and after the last: `(members, dates + 1, width)` each."""

    #: The rows that the network sees, end to end.
    window: Tensor
    #: Each column's last value, and whether it has had one.
    latest: Tensor
    seen: Tensor
    #: Whether any row has had a quote, and the rows since the last that did.
    has_begun: Tensor
    empty_rows: Tensor


class InputNetwork(nn.Module):
    """A user's `network`, with all that keeps it from looking ahead or forgetting.

    A gap holds its column's last value. A maturity that has had no quote yet is interpolated from
    the others, and any other such column is 0. Until there are `context` rows the first is
    repeated, and before the first all is 0. Another curve, as in pooled training, is interpolated
    to the maturities that the model had when it got the network.
    """

    months: Tensor
    #: Those of the first panel with covariates that it met. It reads them by position.
    covariate_names: tuple[str, ...] = ()
    _keeps_members_apart = False

    def __init__(self, network: nn.Module, context: int, model: KalmanFilter) -> None:
        super().__init__()
        self.network, self.context = network, int(context)
        if isinstance(model, YieldCurveModel):
            months, takes_covariates = model.maturities.clone(), bool(model.covariate_names)
        else:
            months = model._like.new_zeros(0)
            takes_covariates = "covariates" in inspect.signature(model.system).parameters
        #: Whether covariates are for the network alone, so that no forecast needs future ones.
        self.keeps_covariates = not takes_covariates
        self.register_buffer("months", months)

    def extra_repr(self) -> str:
        return f"context={self.context}"

    def forward(self, past: Tensor) -> Mapping[str, Tensor]:
        if not self._keeps_members_apart and len(past) >= _TRIED and values_can_be_checked(past):
            self._refuse_mixing(past.detach())
            self._keeps_members_apart = True
        return self._outputs(past)

    @torch.no_grad()
    def _refuse_mixing(self, past: Tensor) -> None:
        """The members of its batch are dates, so a network that mixes them would look ahead."""
        trial, some = stirred(self), past[:: len(past) // _TRIED][-_TRIED:].contiguous()
        together, again = trial._outputs(some), trial._outputs(some)
        apart = [trial._outputs(half) for half in some.chunk(2)]
        for name, rows in together.items():
            tolerance = torch.finfo(rows.dtype).eps ** 0.4
            agree = functools.partial(
                torch.allclose, rows, rtol=tolerance, atol=tolerance, equal_nan=True
            )
            # Nothing can be told of a network that is random even in evaluation mode.
            if agree(again[name]) and not agree(torch.cat([half[name] for half in apart])):
                raise InputError(
                    f"the network's {name} for one member of its batch depends on the others, "
                    "which are other dates; give recurrent and attention layers batch_first=True, "
                    "and take no mean over axis 0"
                )

    def _outputs(self, past: Tensor) -> Mapping[str, Tensor]:
        weights = next((tensor for tensor in self.parameters() if tensor.is_floating_point()), past)
        try:
            outputs = self.network(past.to(weights.dtype))
        except RuntimeError as error:
            error.add_note(
                f"The network was given past rows of shape {tuple(past.shape)}: the data's series, "
                "and then any covariates."
            )
            raise
        if not isinstance(outputs, Mapping) or not outputs:
            raise InputError(
                "the network must return the model's inputs by name, like {'shock_scale': tensor}; "
                f"got {outputs if isinstance(outputs, Mapping) else type(outputs).__name__}"
            )
        for name, rows in outputs.items():
            if not isinstance(rows, Tensor) or rows.ndim not in (2, 3) or len(rows) != len(past):
                got = tuple(rows.shape) if isinstance(rows, Tensor) else type(rows).__name__
                raise InputError(
                    f"the network's {name} must have shape (batch, width), and the batch is "
                    f"{len(past)}; got {got}"
                )
        return outputs

    def add_inputs(
        self,
        model: KalmanFilter,
        y: Tensor,
        inputs: dict[str, Any],
        memory: Tensor | None,
        horizon: int,
    ) -> dict[str, Any]:
        """A call's inputs and the network's together, for the rows of `y` and `horizon` more."""
        past, batch = self._read(model, y, inputs, memory, horizon)
        members, dates = len(past.window), y.shape[-2]
        # The dates of a forecast all have the past of the first.
        windows = past.window[:, : dates + bool(horizon)]
        outputs = self(windows.reshape(-1, self.context, windows.shape[-1] // self.context))
        further = torch.arange(1, max(horizon, 1), device=y.device)
        places = torch.cat([torch.arange(windows.shape[1], device=y.device), 0 * further + dates])
        empty_rows = past.empty_rows[:, : windows.shape[1], 0].long()
        steps = torch.cat([empty_rows, empty_rows[:, -1:] + further], 1)

        joined = {name: rows for name, rows in inputs.items() if rows is not None}
        if self.keeps_covariates:
            joined.pop("covariates", None)
        for name, output in outputs.items():
            by_step = output.to(y.dtype).reshape(members, windows.shape[1], -1, output.shape[-1])
            if values_can_be_checked(by_step) and not by_step.isfinite().all():
                row = int((~by_step.isfinite()).nonzero()[0, 1])
                raise InputError(
                    f"the network's {name} is NaN or infinite for row {row}; its weights may have "
                    "diverged, or it cannot take the first rows' past, which is constant or 0"
                )
            chosen = places * by_step.shape[2] + steps.clamp_max(by_step.shape[2] - 1)
            rows = by_step.flatten(1, 2).gather(
                1, chosen[..., None].expand(-1, -1, output.shape[-1])
            )
            rows = rows.reshape(*batch, dates + horizon, -1)
            if name in _BY_MATURITY and rows.shape[-1] == len(self.months) > 1:
                months = _months_of(model, inputs, y.shape[-1]).unsqueeze(-2)
                every = torch.ones_like(self.months, dtype=torch.bool)
                rows = matvec(_interpolation(self.months, every, months), rows)
            joined[name] = _combined(name, joined[name], rows) if name in joined else rows
        return joined

    def memories(
        self, model: KalmanFilter, y: Tensor, inputs: dict[str, Any], memory: Tensor | None
    ) -> Tensor:
        """`(..., dates, width)`: what to go on from, after each row."""
        past, batch = self._read(model, y, inputs, memory)
        return torch.cat(past, -1)[:, 1:].reshape(*batch, y.shape[-2], -1)

    def _read(
        self,
        model: KalmanFilter,
        y: Tensor,
        inputs: dict[str, Any],
        memory: Tensor | None,
        horizon: int = 0,
    ) -> tuple[_Past, tuple[int, ...]]:
        """The past, with all members of the batch along one axis; and the batch's shape."""
        if inputs.get(BONDS) is not None:
            raise InputError("a network needs fixed maturities, which bonds lack; use result.panel")
        dates, series = y.shape[-2:]
        months = _months_of(model, inputs, series)
        covariates, names = _covariates_of(inputs, y, horizon), self.covariate_names
        if dates and names and covariates.shape[-1] != len(names):
            raise InputError(
                f"the network reads the covariates {', '.join(names)}, but the call gives "
                f"{covariates.shape[-1]}; pass covariates="
            )
        shapes = [y.shape[:-2], months.shape[:-1], covariates.shape[:-2]]
        batch = broadcast(*shapes, () if memory is None else memory.shape[:-1])
        members = math.prod(batch)
        first = self._first(memory, y, months.shape[-1], covariates.shape[-1])
        first = _Past(*[part.expand(*batch, -1).reshape(members, 1, -1) for part in first])
        if dates == 0:
            return first, batch

        require_memory("the network's past", (members, dates, first.window.shape[-1]), y, 4)
        parts = [part.expand(*batch, -1, -1) for part in (y, covariates)]
        rows = torch.cat(parts, -1).reshape(members, dates, -1)
        is_given = ~rows.isnan()
        quoted = is_given[..., :series].any(-1, keepdim=True)
        latest = carry_forward(first.latest, rows.masked_fill(~is_given, 0), is_given)
        seen = carry_forward(first.seen, is_given.to(y), is_given)
        has_begun = carry_forward(first.has_begun, quoted.to(y), quoted)
        empty_rows = since_last(first.empty_rows, torch.ones_like(rows[..., :1]), quoted)

        shown, count = latest[:, 1:], months.shape[-1]
        if count:
            months = months.expand(*batch, -1).reshape(members, 1, count)
            weights = _interpolation(months, seen[:, 1:, :count] > 0, self.months)
            shown = torch.cat([matvec(weights, shown[..., :count]), shown[..., count:]], -1)
        windows = self._windows(first, shown, quoted[..., 0])
        return _Past(windows, latest, seen, has_begun, empty_rows), batch

    def _first(self, memory: Tensor | None, y: Tensor, maturities: int, covariates: int) -> _Past:
        """The past before the first row, from the memory. Zeros stand for none."""

        def widths(covariates: int) -> list[int]:
            columns = y.shape[-1] + covariates
            shown = columns - maturities + len(self.months)
            return [self.context * shown, columns, columns, 1, 1]

        if memory is None:
            memory = y.new_zeros(sum(widths(covariates)))
        remembered, rest = divmod(memory.shape[-1] - sum(widths(0)), self.context + 2)
        if rest or remembered < 0:
            raise InputError("the state is that of other series, or of another context")
        if y.shape[-2] and remembered != covariates:
            raise InputError(
                f"the state was filtered with {remembered} covariates, but this call gives "
                f"{covariates}"
            )
        return _Past(*memory.split(widths(remembered), -1))

    def _windows(self, first: _Past, rows: Tensor, quoted: Tensor) -> Tensor:
        """The last quoted rows before each date, and after the last, end to end."""
        columns = rows.shape[-1]
        order = (~quoted).to(torch.uint8).argsort(dim=1, stable=True)
        packed = rows.gather(1, order.unsqueeze(-1).expand_as(rows))
        history = torch.cat([first.window.reshape(len(rows), self.context, columns), packed], 1)
        counts = nn.functional.pad(quoted.cumsum(1), (1, 0)).unsqueeze(-1)
        places = counts + torch.arange(self.context, device=rows.device)
        is_short = (first.has_begun == 0) & (counts > 0)
        places = torch.where(is_short, places.clamp_min(self.context), places)
        chosen = history.gather(1, places.flatten(1).unsqueeze(-1).expand(-1, -1, columns))
        return chosen.reshape(len(rows), -1, self.context * columns)


def _months_of(model: KalmanFilter, inputs: dict[str, Any], series: int) -> Tensor:
    """`(..., maturities)`: those of the data's first columns."""
    if not isinstance(model, YieldCurveModel):
        return model._like.new_zeros(0)
    if inputs.get("maturities") is not None:
        return as_rows(inputs["maturities"], "maturities", model._like)[..., 0, :]
    if series != len(model.series_names):
        raise InputError(f"the data must have {len(model.series_names)} columns, got {series}")
    return model.maturities


def _covariates_of(inputs: dict[str, Any], y: Tensor, horizon: int) -> Tensor:
    """Their rows for the data. Any for the future are not the network's to see."""
    dates = y.shape[-2]
    if inputs.get("covariates") is None:
        return y.new_zeros(dates, 0)
    covariates = as_rows(inputs["covariates"], "covariates", y)
    if covariates.ndim < 2 or covariates.shape[-2] not in (dates, dates + horizon):
        raise InputError(
            f"covariates must have shape (..., {dates}, width), a row per date; "
            f"got {tuple(covariates.shape)}"
        )
    if values_can_be_checked(covariates) and covariates.isinf().any():
        raise InputError("the covariates have an infinite value; mark a gap with NaN")
    return covariates[..., :dates, :]


def _interpolation(months: Tensor, seen: Tensor, wanted: Tensor) -> Tensor:
    """`(..., wanted, months)`: linear weights on the months that were seen, flat beyond them."""
    gaps, seen = months.unsqueeze(-2) - wanted.unsqueeze(-1), seen.unsqueeze(-2)
    far = torch.finfo(gaps.dtype).max ** 0.5
    below = torch.where(seen & (gaps <= 0), -gaps, far)
    above = torch.where(seen & (gaps > 0), gaps, far)
    to_below, to_above = below.amin(-1, keepdim=True), above.amin(-1, keepdim=True)
    weights = ((below == to_below) & (below < far)) * to_above
    weights = weights + ((above == to_above) & (above < far)) * to_below
    return weights / weights.sum(-1, keepdim=True).clamp_min(torch.finfo(gaps.dtype).tiny)


def _combined(name: str, given: Any, rows: Tensor) -> Tensor:
    """An input that both the call and the network give."""
    given = as_rows(given, name, rows)
    if given.shape[-2] != rows.shape[-2]:
        raise InputError(f"{name} must have {rows.shape[-2]} rows, got {given.shape[-2]}")
    if name.endswith("_scale"):
        return given * rows
    if name.endswith("_shift"):
        return given + rows
    raise InputError(f"the network sets {name}, so a call cannot give it too")
