"""Doubts about steps that no market makes: outliers, zeros for blanks, and changes of unit."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from torchdns.curves.maturities import maturity_label
from torchdns.data.outliers import find_outliers, name_outliers
from torchdns.data.reader.account import Account, first_few
from torchdns.data.reader.values.grid import Grid

# In percent. Yields that really touch zero come from, and go back to, less than this.
_FAR = 1.0
# In months. Up to here a central bank can take yields to almost nothing between two dates.
_SHORT = 24


def without_suspects(grid: Grid) -> tuple[Grid, list[str]]:
    """The grid, in percent, without the cells that are doubted; and which those are."""
    zeros, findings = _zeros_for_blanks(grid), []
    outliers = find_outliers(np.where(zeros, np.nan, grid.values))
    if zeros.any():
        firsts = [
            f"{maturity_label(float(grid.keys[at]))} from {str(grid.dates[zeros[:, at]][0])[:10]}"
            for at in np.flatnonzero(zeros.any(axis=0))
        ]
        findings.append(f"Yields of exactly 0 stand among far larger ones ({first_few(firsts)})")
    if outliers.any():
        findings.append(name_outliers(outliers, grid.values, grid.keys, grid.dates))
    return replace(grid, values=np.where(zeros | outliers, np.nan, grid.values)), findings


def doubt_changes_of_unit(grid: Grid, account: Account) -> None:
    jumped = np.zeros(grid.values.shape, dtype=bool)
    is_steady = np.zeros(len(grid.keys), dtype=bool)
    for column, months in enumerate(grid.keys):
        rows = np.flatnonzero(~np.isnan(grid.values[:, column]))
        sizes = np.abs(grid.values[rows, column])
        is_jump = _hundredfold(sizes, months)
        jumped[rows[1:], column] = is_jump
        is_steady[column] = is_jump.any() and _is_steady(sizes, is_jump)
    # An erratic series can jump by chance, but hardly together with most of the others.
    count = jumped.sum(axis=1)
    together = (count > 1) & (2 * count > (~np.isnan(grid.values)).sum(axis=1))
    steps = [
        f"{maturity_label(float(months))} on {str(day)[:10]}"
        for column, months in enumerate(grid.keys)
        for day in grid.dates[jumped[:, column] & (together | is_steady[column])][:1]
    ]
    if steps:
        account.doubt(
            f"The yields change about a hundredfold ({first_few(steps)}), as if their unit "
            "changed, and were kept; write all in one unit."
        )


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


def _hundredfold(sizes: NDArray[np.float64], months: float) -> NDArray[np.bool_]:
    """Steps between percent and decimals or basis points."""
    larger, smaller = np.maximum(sizes[1:], sizes[:-1]), np.minimum(sizes[1:], sizes[:-1])
    slack, least = (1.25, 2 * _FAR) if months <= _SHORT else (2.0, _FAR)
    ratio = larger / 100
    return (larger > least) & (smaller > ratio / slack) & (smaller < ratio * slack)
