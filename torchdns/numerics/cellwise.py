"""A costly function of each cell by itself, in little time and memory.

Autograd would keep every value on the way, for all cells. Here a few cells at a time are taken
forwards and backwards while they are in the cache, and only their slopes are kept.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdns.numerics.tensors import values_are_readable

_CELLS_AT_ONCE = 4096


def cell_by_cell(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function(*tensors)`, where each cell of the result rests on that cell of the tensors."""
    cells = torch.broadcast_tensors(*tensors)
    if not values_are_readable(cells[0]):
        return function(*cells)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in cells):
        return _WithSlopes.apply(function, *cells)
    return torch.cat([function(*part) for part in _parts(cells)]).view(cells[0].shape)


def _parts(cells: Any) -> Any:
    return zip(*[tensor.flatten().split(_CELLS_AT_ONCE) for tensor in cells], strict=True)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Tensor], *cells: Tensor) -> Tensor:
        needed, rows = ctx.needs_input_grad[1:], []
        for part in _parts(cells):
            pairs = zip(part, needed, strict=True)
            leaves = [tensor.detach().requires_grad_(wanted) for tensor, wanted in pairs]
            with torch.enable_grad():
                values = function(*leaves)
            free = [leaf for leaf in leaves if leaf.requires_grad]
            found = torch.autograd.grad(values, free, torch.ones_like(values))
            rows.append([values.detach(), *found])
        values, *slopes = [
            torch.cat(column).view(cells[0].shape) for column in zip(*rows, strict=True)
        ]
        ctx.function = function
        ctx.save_for_backward(*cells, *slopes)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        cells, slopes = ctx.saved_tensors[: len(needed)], ctx.saved_tensors[len(needed) :]
        if torch.is_grad_enabled():
            # Views keep two tensors' slopes apart where one was computed from the other.
            views = [tensor.view_as(tensor) for tensor in cells]
            free = [view for view, wanted in zip(views, needed, strict=True) if wanted]
            slopes = torch.autograd.grad(ctx.function(*views).sum(), free, create_graph=True)
        found = iter(slopes)
        return None, *[upstream * next(found) if wanted else None for wanted in needed]
