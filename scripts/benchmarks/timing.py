"""Timing rivals side by side."""

import contextlib
import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# A turn repeats quick work for this long, so that each rival is timed with its own data in cache.
_TURN_SECONDS = 0.1
# The last rival's idle threads spin for a while, and would slow the next.
_PAUSE_SECONDS = 0.2
# A shared machine's speed drifts from second to second, so quick work gets more rounds.
_RACE_SECONDS = 15


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def race(rivals: dict[str, Callable[[], Any]], rounds: int, agree: float | None) -> dict[str, Cost]:
    """Median time and peak memory of each rival, taking turns. First calls are not timed.

    With `agree`, the numbers that the rivals return must match to that relative tolerance.
    """
    answers = {name: work() for name, work in rivals.items()}
    if agree is not None:
        first, *others = ([float(number) for number in answer] for answer in answers.values())
        for other in others:
            if not np.allclose(other, first, rtol=agree, atol=0):
                raise SystemExit(f"the rivals disagree, so their times mean nothing: {answers}")
    times: dict[str, list[float]] = {name: [] for name in rivals}
    race_ends = time.perf_counter() + _RACE_SECONDS
    while rounds > 0 or time.perf_counter() < race_ends:
        rounds -= 1
        for name, work in rivals.items():
            time.sleep(_PAUSE_SECONDS)
            turn_ends = time.perf_counter() + _TURN_SECONDS
            while (began := time.perf_counter()) < turn_ends:
                work()
                times[name].append(time.perf_counter() - began)
    return {
        name: Cost(float(np.median(times[name])), _peak_memory(work))
        for name, work in rivals.items()
    }


def _peak_memory(work: Callable[[], Any]) -> float:
    """How far one call raises resident memory, in MB. NaN except on Linux with glibc."""

    def high_water() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    with contextlib.suppress(OSError, AttributeError):
        gc.collect()
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = high_water()
        work()
        return high_water() - before
    return float("nan")
