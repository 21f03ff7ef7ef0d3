"""Draw docs/speed.png from the first table of docs/performance.md."""

from itertools import dropwhile, takewhile
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    lines = (DOCS / "performance.md").read_text(encoding="utf-8").splitlines()
    table = list(takewhile(bool, dropwhile(lambda line: not line.startswith("|"), lines)))
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table)
    column = header.index("dynamax (JAX)")
    ratios = {row[0]: float(row[column].rstrip("×")) for row in rows}

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(ratios), list(ratios.values()), color="#1f5fa8"), fmt=" %g×")
    axes.axvline(1, color="#55606b", linewidth=0.8)
    axes.set(xscale="log", xlim=(1, 300), xlabel="times as fast as dynamax (JAX), on two CPU cores")
    axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.png", dpi=110)
