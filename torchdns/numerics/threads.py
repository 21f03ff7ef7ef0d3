"""Keeping torch's own threads out of work that is made of tiny operations."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_set_aside: ContextVar[int | None] = ContextVar("threads set aside", default=None)


def kernel_threads() -> int:
    """How many threads the fused kernel may use: as many as the user gave torch."""
    return _set_aside.get() or torch.get_num_threads()


@contextmanager
def serial_torch() -> Iterator[None]:
    """Run torch on one thread for a while, and leave the user's thread count to the kernel.

    Torch wakes its threads even for 3 × 3 matrices. On a busy machine each wake-up waits for a
    time slice, which makes a fit many times slower.
    """
    before, token = torch.get_num_threads(), _set_aside.set(kernel_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _set_aside.reset(token)
