"""Timing rivals side by side."""

import contextlib
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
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


class Command:
    """A new Python process as work. Its memory is the peak of its resident set, on Linux.

    `{scratch}` in an argument or a variable stands for a folder that is empty at each call.
    """

    def __init__(self, *arguments: str, **environment: str) -> None:
        self.arguments, self.environment, self.megabytes = arguments, environment, float("nan")

    def __call__(self) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            words = [word.replace("{scratch}", scratch) for word in self.arguments]
            own = {
                key: text.replace("{scratch}", scratch) for key, text in self.environment.items()
            }
            process = subprocess.Popen(
                [sys.executable, *words], env=os.environ | own, stdout=subprocess.DEVNULL
            )
            status = Path(f"/proc/{process.pid}/status")
            while process.poll() is None:
                with contextlib.suppress(OSError, IndexError):
                    self.megabytes = (
                        int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
                    )
                time.sleep(0.02)
            if process.returncode:
                raise SystemExit(f"python {' '.join(words)} failed")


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
    """The most that one call holds of what it allocated, in MB. NaN without memray.

    Resident memory would not do: a small call only reuses pages that the process already has.
    """
    if isinstance(work, Command):
        return work.megabytes
    if importlib.util.find_spec("memray") is None:
        return float("nan")
    import memray

    from torchdns.kernels import runner

    # The memory that one batch leaves to the next must count too.
    runner._SPARE.clear()
    with tempfile.TemporaryDirectory() as folder:
        log, totals = Path(folder, "allocations"), memray.FileFormat.AGGREGATED_ALLOCATIONS
        with memray.Tracker(log, file_format=totals):
            work()
        return memray.FileReader(log).metadata.peak_memory / 2**20
