"""Keeping torch's and NumPy's threads out of work that is made of tiny operations."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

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


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run OpenBLAS on one thread. Once woken, its others spin on the kernel's cores."""
    # One that is serial already is left alone, so that calls may overlap in any order.
    counts = {own: own.num_threads for own in _blas_libraries() if own.num_threads > 1}
    for library in counts:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in counts.items():
            library.set_num_threads(count)


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas").lib_controllers
