"""torchdns beside statsmodels, dynamax and Pyro, in one run. Needs the `benchmark` extra.

python scripts/benchmark.py [--data DIR] [--only WORD] [--rounds 5] [--device cuda]

Rivals take turns, their answers are compared before they are timed, and medians are shown. Rows
that need real yields run only if DIR has the files that docs/validation.md lists. With a
GPU as the device, the rows set it beside the CPU, and need no extra. To add pymc-extras, set
PYMC_PYTHON to an interpreter that has it.
"""

import argparse
import os
import platform
import warnings
from pathlib import Path

import torch
from benchmarks.cases import CASES, Missing
from benchmarks.devices import DEVICE_CASES
from benchmarks.embedded import EMBEDDED
from benchmarks.forecasts import FORECASTS
from benchmarks.measurements import MEASUREMENTS
from benchmarks.nonlinear import NONLINEAR
from benchmarks.revaluing import REVALUING
from benchmarks.timing import race

from torchdns import FitWarning

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--only", default="", help="run the rows whose title has this in it")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--device", default="cpu", help="cuda or cuda:N, to time that GPU")
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    cases = CASES | EMBEDDED | FORECASTS | NONLINEAR | MEASUREMENTS | REVALUING
    subject = options.data
    if options.device != "cpu":
        if not (options.device.startswith("cuda") and torch.cuda.is_available()):
            parser.error(f"--device {options.device} is no CUDA device that torch can use here")
        cases, subject = DEVICE_CASES, options.device
        print(f"{torch.cuda.get_device_name(subject)}. Peak memory is the host's.")

    print(f"{platform.machine()}, {os.cpu_count()} cores. Each rival's time is over the first's.\n")
    print("| work | who | ms | time ratio | peak MB |\n|---|---|--:|--:|--:|")
    for title, prepare in cases.items():
        if options.only not in title:
            continue
        try:
            rivals, agree = prepare(subject)
        except Missing as reason:
            print(f"| {title} | not run: {reason} | | | |")
            continue
        costs = race(rivals, options.rounds, agree)
        first = next(iter(costs.values()))
        for row, (name, (seconds, megabytes)) in enumerate(costs.items()):
            time = f"{1e3 * seconds:,.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f}"
            memory = f"{megabytes:,.{2 if megabytes < 10 else 0}f}"
            figures = f"{time} | {seconds / first.seconds:,.1f} | {memory}"
            print(f"| {'' if row else title} | {name} | {figures} |", flush=True)
