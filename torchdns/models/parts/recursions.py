"""Recursions over dates, for models that read their own data. Time is axis 1, after the members.

Each result has the value before the first date as row 0, and so one row more than the data. For
a single date none looks at a value to find a place, so that a recursive piece can use them.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.kalman.scan import associative_scan


def carry_forward(first: Tensor, rows: Tensor, fresh: Tensor) -> Tensor:
    """`first` and then `rows`, with each cell that is not `fresh` taken from the row before."""
    if rows.shape[1] == 1:
        return torch.cat([first, torch.where(fresh, rows, first)], 1)
    dates = torch.arange(1, rows.shape[1] + 1, device=rows.device).unsqueeze(-1)
    source = pad((dates * fresh).cummax(1).values, (0, 0, 1, 0))
    joined = torch.cat([first, rows], 1)
    return joined.gather(1, source.expand_as(joined))


def accumulate(first: Tensor, rows: Tensor, kept: Tensor) -> Tensor:
    """`s_t = kept_t s_{t-1} + rows_t` from `s = first`, where `kept` has one column."""

    def join(earlier: Tensor, later: Tensor) -> Tensor:
        return torch.addcmul(pad(later[..., 1:], (1, 0)), later[..., :1], earlier)

    steps = torch.cat([pad(first, (1, 0)), torch.cat([kept, rows], -1)], 1)
    return associative_scan(join, steps.transpose(0, 1)).transpose(0, 1)[..., 1:]


def since_last(first: Tensor, rows: Tensor, fresh: Tensor) -> Tensor:
    """The sum of `rows` since each cell was last `fresh`; or `first` plus them, if it never was."""
    if rows.shape[1] == 1:
        return torch.cat([first, (first + rows).masked_fill(fresh, 0)], 1)
    totals = pad(rows.cumsum(1), (0, 0, 1, 0))
    return totals - carry_forward(-first, totals[:, 1:].expand(fresh.shape), fresh)


def latest_positive(first: Tensor, rows: Tensor) -> Tensor:
    """The last positive values of the one column `rows`, as many as `first` holds; 0 for none."""
    if rows.shape[1] == 1:
        return carry_forward(first, torch.cat([first[..., 1:], rows], -1), rows > 0)
    width = first.shape[-1]
    values = torch.cat([first[:, 0], rows[..., 0]], 1)
    is_empty = (values <= 0).to(torch.uint8)
    packed = pad(values.gather(1, is_empty.argsort(dim=1, stable=True)), (width, 0))
    counts = (1 - is_empty).cumsum(1)[:, width - 1 :]
    places = counts.unsqueeze(-1) + torch.arange(width, device=rows.device)
    return packed.gather(1, places.flatten(1)).unflatten(1, (-1, width))
