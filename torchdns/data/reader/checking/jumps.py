"""Doubts about steps that no market makes: outliers, zeros for blanks, and changes of unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchdns.curves.maturities import maturity_label
from torchdns.data.outliers import NEW_UNIT, find_outliers, name_outliers
from torchdns.data.reader.account import first_few
from torchdns.data.reader.values.grid import Grid
from torchdns.data.reader.values.yield_units import Values

# In percent. Yields that really touch zero come from, and go back to, less than this.
_FAR = 1.0
# In months. Up to here a central bank can take yields to almost nothing between two dates.
_SHORT = 24
_FACTORS = {10: "tenfold", 100: "a hundredfold"}


def without_suspects(grid: Grid) -> tuple[Grid, list[str], str | None]:
    """The grid, in percent, without the doubted cells; which those are; and any change of unit."""
    zeros, findings = _zeros_for_blanks(grid), []
    outliers = find_outliers(np.where(zeros, np.nan, grid.values))
    sound = np.where(zeros | outliers, np.nan, grid.values)
    changes = []
    for factor, word in _FACTORS.items():
        changed = _changes_of_unit(sound, grid.keys, factor)
        if not changed.any():
            continue
        # A lone cell in the series' other unit may be the one that is right.
        usual = pd.DataFrame(sound).ffill().bfill().to_numpy()
        outliers &= ~(changed.any(axis=0) & _differ_by(factor, 1.25, grid.values, usual))
        steps = [
            f"{maturity_label(float(grid.keys[at]))} on {str(grid.dates[row])[:10]}"
            for row, at in np.argwhere(changed & (changed.cumsum(axis=0) == 1))
        ]
        changes.append(f"{word} ({first_few(steps)})")
    about_units = (
        f"The yields change about {' and '.join(changes)}, {NEW_UNIT}, and were "
        "kept; write all in one unit."
    )
    if zeros.any():
        firsts = [
            f"{maturity_label(float(grid.keys[at]))} from {str(grid.dates[zeros[:, at]][0])[:10]}"
            for at in np.flatnonzero(zeros.any(axis=0))
        ]
        findings.append(f"Yields of exactly 0 stand among far larger ones ({first_few(firsts)})")
    if outliers.any():
        findings.append(name_outliers(outliers, grid.values, grid.keys, grid.dates))
    kept = replace(grid, values=np.where(zeros | outliers, np.nan, grid.values))
    return kept, findings, about_units if changes else None


def _changes_of_unit(values: Values, maturities: Values, factor: int) -> NDArray[np.bool_]:
    """The cells at which a series becomes about `factor` times as large or as small."""
    jumped = np.zeros(values.shape, dtype=bool)
    is_steady = np.zeros(len(maturities), dtype=bool)
    for column, months in enumerate(maturities):
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        sizes = np.abs(values[rows, column])
        slack = 1.25 if months <= _SHORT or factor == 10 else 2.0
        is_jump = _differ_by(factor, slack, sizes[1:], sizes[:-1])
        is_jump &= np.maximum(sizes[1:], sizes[:-1]) > (2 * _FAR if months <= _SHORT else _FAR)
        if factor == 10:  # A wild market comes near this, but not between two calm steps.
            is_wild = np.pad(abs(np.diff(sizes)) > sizes[1:] / 5, 1)
            is_jump &= ~(is_wild[:-2] | is_wild[2:])
        jumped[rows[1:], column] = is_jump
        is_steady[column] = is_jump.any() and _is_steady(sizes, is_jump)
    # An erratic series can jump by chance, but hardly together with most of the others.
    count = jumped.sum(axis=1)
    together = (count > 1) & (2 * count > (~np.isnan(values)).sum(axis=1))
    return np.asarray(jumped & (together[:, None] | is_steady))


def _zeros_for_blanks(grid: Grid) -> NDArray[np.bool_]:
    found = np.zeros(grid.values.shape, dtype=bool)
    for column in np.flatnonzero((grid.values == 0).any(axis=0)):
        rows = np.flatnonzero(~np.isnan(grid.values[:, column]))
        beside = np.abs(grid.values[rows, max(column - 1, 0) : column + 2])
        sizes = np.abs(grid.values[rows, column])
        found[rows, column] = _blank_zeros(sizes, beside, grid.keys[column])
    return found


def _blank_zeros(
    sizes: NDArray[np.float64], beside: NDArray[np.float64], months: float
) -> NDArray[np.bool_]:
    """Runs of zeros that a series jumps into and out of. `beside` has the next maturities."""
    is_zero = sizes == 0
    could_be_real = ((beside > 0) & (beside < _FAR)).any(axis=1) & (months <= _SHORT)
    if is_zero.all():
        return is_zero & (beside > _FAR).any(axis=1) & (months > _SHORT)
    moves = np.abs(np.diff(sizes[~is_zero]))
    if len(moves) and np.median(moves) > _FAR:  # In so erratic a series, zero does not stand out.
        return np.zeros_like(is_zero)
    padded = np.concatenate([[np.inf], sizes[~is_zero], [np.inf]])
    before = np.cumsum(~is_zero)
    return is_zero & (np.minimum(padded[before], padded[before + 1]) > _FAR) & ~could_be_real


def _is_steady(sizes: NDArray[np.float64], is_jump: NDArray[np.bool_]) -> bool:
    """Whether most steps but the jumps are within a fifth of the level."""
    is_small = (np.abs(np.diff(sizes)) <= sizes[1:] / 5)[~is_jump]
    return len(is_small) > 1 and bool(is_small.mean() > 2 / 3)


def _differ_by(factor: int, slack: float, one: Values, other: Values) -> NDArray[np.bool_]:
    scaled, smaller = np.maximum(one, other) / factor, np.minimum(one, other)
    return (smaller > scaled / slack) & (smaller < scaled * slack)
