"""Refusing a request that cannot fit in the memory that this process may use."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchdns.errors import InputError
from torchdns.numerics.internals import constant_in_traces

# In bytes. Asking the system takes longer than the work on so little.
_SURELY_FITS = 20_000_000
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_memory(what: str, shape: Sequence[int], like: Tensor | None, copies: int) -> None:
    """Raise at once if `copies` tensors of this shape exceed the memory that is left.

    They have the dtype and the device of `like`; or for None, float64 on the CPU.
    """
    size = math.prod(shape) * (8 if like is None else like.element_size())
    if size * copies <= _SURELY_FITS:
        return
    room, source = _room(torch.device("cpu") if like is None else like.device)
    if size * copies > room:
        on_the_way = f", and up to {copies} times that on the way" if copies > 1 else ""
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB{on_the_way}, but {source} leaves "
            f"{max(room, 0) / 1e9:,.1f} GB; ask for fewer at a time"
        )


@constant_in_traces
def _room(device: torch.device) -> tuple[float, str]:
    """The bytes left under the tightest limit, and that limit's name."""
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory), "the device"
    if device.type != "cpu" or sys.platform == "win32":
        return math.inf, "the device"
    import resource

    mapped, resident, data = _in_use()
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    rooms = [(installed - resident, "the machine's memory")]
    rooms += [(limit - resident, "the cgroup's memory limit") for limit in _cgroup_limits()]
    for name, used in (("RLIMIT_AS", mapped), ("RLIMIT_DATA", data)):
        limit = resource.getrlimit(getattr(resource, name))[0]
        if limit != resource.RLIM_INFINITY:
            rooms.append((limit - used, f"the process's {name}"))
    return min(rooms)


def _in_use() -> tuple[int, int, int]:
    """This process's bytes: mapped, resident, and of data. Only Linux tells."""
    try:
        pages = [int(count) for count in (_PROCESS / "statm").read_text().split()]
    except OSError:
        return 0, 0, 0
    page = os.sysconf("SC_PAGE_SIZE")
    return pages[0] * page, pages[1] * page, pages[5] * page


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's group and of every group above it, in both versions of cgroups."""
    try:
        memberships = (_PROCESS / "cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                yield int((root / folder / file).read_text())
            except (OSError, ValueError):  # A container hides the group, or its limit is "max".
                continue
