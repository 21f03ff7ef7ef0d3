"""torchdns beside statsmodels, dynamax and Pyro, in one run. Needs the `benchmark` extra.

python scripts/benchmark.py [--data DIR] [--only WORD] [--rounds 5]

Rivals take turns, their answers are compared before they are timed, and medians are shown. Rows
that need real yields run only if DIR has the files that docs/validation.md lists.
"""

import argparse
import os
import platform
from pathlib import Path

from benchmarks.cases import CASES, Missing
from benchmarks.timing import race

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--only", default="", help="run the rows whose title has this in it")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()

    print(f"{platform.machine()}, {os.cpu_count()} cores. Each rival's time is over the first's.\n")
    print("| work | who | ms | time ratio | peak MB |\n|---|---|--:|--:|--:|")
    for title, prepare in CASES.items():
        if options.only not in title:
            continue
        try:
            rivals, agree = prepare(options.data)
        except Missing as reason:
            print(f"| {title} | not run: {reason} | | | |")
            continue
        costs = race(rivals, options.rounds, agree)
        first = next(iter(costs.values()))
        for row, (name, (seconds, megabytes)) in enumerate(costs.items()):
            time = f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f}"
            figures = f"{time} | {seconds / first.seconds:,.1f} | {megabytes:.1f}"
            print(f"| {'' if row else title} | {name} | {figures} |", flush=True)
