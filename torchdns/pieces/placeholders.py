"""The tensors that a function is given while it is traced, and the error for what it may not do."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdns.pieces.cells import Cells


def refusal(what: str) -> NotImplementedError:
    return NotImplementedError(
        f"a piece cannot use {what}; use what torchdns.pieces.rules lists, or do without the "
        "decorator"
    )


@dataclass
class Storage:
    """What torch's views of one tensor would share."""

    is_argument: bool = False
    writes: int = 0


class Placeholder(Tensor):
    """A tensor without values. Any way to its numbers that goes past the tracer is an error."""

    #: Zeros of its shape and dtype, on which torch itself checks each call.
    blank: Tensor
    #: None for a result that is not modelled, which `origin` names.
    cells: Cells | None
    origin: str
    shared: Storage
    writes_seen: int

    @classmethod
    def of(
        cls, cells: Cells | None, blank: Tensor, origin: str, shared: Storage | None = None
    ) -> "Placeholder":
        zeros = torch.zeros(blank.shape, dtype=blank.dtype, device="cpu")
        placeholder = zeros.as_subclass(cls)
        placeholder.blank, placeholder.cells, placeholder.origin = zeros, cells, origin
        placeholder.shared = shared or Storage()
        placeholder.writes_seen = placeholder.shared.writes
        return placeholder

    def read(self) -> Cells:
        if self.cells is None:
            raise refusal(self.origin)
        if self.writes_seen != self.shared.writes:
            raise refusal("a view of a tensor after either of them was changed in place")
        return self.cells

    def write(self, cells: Cells, name: str) -> None:
        if self.shared.is_argument:
            raise refusal(f"{name} on an argument, which would change the caller's tensor")
        self.shared.writes += 1
        self.cells, self.writes_seen = cells, self.shared.writes

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise refusal(f"{func} from compiled code, from another thread, or after it has returned")
