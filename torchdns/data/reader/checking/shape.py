"""Whether a grid looks like yields by maturity, and not like prices or unrelated series."""

from itertools import pairwise

import numpy as np

from torchdns.curves.maturities import maturity_label
from torchdns.data.reader.values.grid import Grid
from torchdns.data.reader.values.yield_units import Values

# In percent: a kink that no curve keeps, a level that is high, and one that few yields have kept.
_KINK, _HIGH, _TOO_HIGH = 2.0, 15, 50
# Below this the values would be ordinary yields if they were decimals, up to 50%.
_SMALL = 0.5
# The dates on which a feature must show.
_LASTING = 3


def doubt_of_shape(grid: Grid, yield_unit: str | None) -> str | None:
    """The sentence for a grid that is no curve, or whose yields are too large for their unit."""
    reason = why_no_curve(grid, [maturity_label(float(months)) for months in grid.keys], yield_unit)
    if reason is not None:
        return f"The values do not look like a yield curve: {reason}; check what the series are."
    if yield_unit == "percent" or not _is_too_high(grid.values):
        return None
    advice = (
        "unless they are prices, give yield_unit='bp' if they are basis points, or "
        "yield_unit='percent' to confirm"
    )
    advice = f"check yield_unit={yield_unit!r}" if yield_unit else advice
    return f"The yields were read as up to {np.nanmax(abs(grid.values)):g} percent; {advice}."


def doubt_of_decimals(grid: Grid, joined: Grid) -> str | None:
    """The sentence for a source of small yields, unless the other maturities bear them out."""
    if not 0 < grid.largest_unstated < _SMALL:
        return None
    beside = abs(
        joined.values[np.isin(joined.dates, grid.dates)][:, ~np.isin(joined.keys, grid.keys)]
    )
    others = float(np.fmax.reduce(beside, axis=None, initial=0))
    if _SMALL < others < 50 * grid.largest_unstated:
        return None
    return (
        f"{grid.name}: The yields state no unit and were read as percent, but none is above "
        f"{grid.largest_unstated:g}; give yield_unit='decimal' if they are decimals, or "
        "yield_unit='percent' to confirm."
    )


def why_no_curve(grid: Grid, labels: list[str], yield_unit: str | None) -> str | None:
    """What speaks against the grid's being yields, in any unit of theirs or of the maturities."""
    quoted = np.flatnonzero(~np.isnan(grid.values).all(axis=0))
    values, labels = grid.values[:, quoted], [labels[at] for at in quoted]
    if len(quoted) == 0:
        return None
    if yield_unit is None and (kind := _other_kind(values)):
        return kind
    if _is_too_high(values) and _middle(abs(values)) > _HIGH:
        values = values / 100  # They may be basis points.
    return _lasting_kink(values, labels) or _other_scale(values, labels)


def _other_kind(values: Values) -> str | None:
    levels = np.array([_middle(series) for series in values.T])
    falls = len(levels) > 2 and (np.diff(levels) < 0).all()
    is_still = not _middle(abs(np.diff(values[:, 0]))) > 0.005
    if falls and is_still and 0.9 < levels[0] < 1.01 and not ((values > 1.05) | (values < 0)).any():
        return "they fall with maturity from about 1, as discount factors do"
    if 85 < levels[0] < 115 and levels.min() > 10 and levels.max() < 170:
        return "they are about 100, as bond prices are (if they are yields, give yield_unit)"
    return None


def _lasting_kink(values: Values, labels: list[str]) -> str | None:
    for at in range(1, len(labels) - 1):
        three = values[:, at - 1 : at + 2]
        before, own, after = three[~np.isnan(three).any(axis=1)].T
        if len(own) < _LASTING:
            continue
        kink = _middle(own - np.clip(own, np.minimum(before, after), np.maximum(before, after)))
        move = max(_middle(abs(np.diff(series))) for series in (before, own, after))
        if abs(kink) > max(_KINK, 5 * move, abs(_middle(after)) / 4):
            side = "above" if kink > 0 else "below"
            around = f"{labels[at - 1]} and {labels[at + 1]}"
            return f"{labels[at]} stays about {abs(kink):.3g} points {side} both {around}"
    return None


def _other_scale(values: Values, labels: list[str]) -> str | None:
    for short, long in pairwise(range(len(labels))):
        pair = abs(values[:, short : long + 1])
        pair = pair[~np.isnan(pair).any(axis=1)]
        if len(pair) < _LASTING:
            continue
        one, two = map(_middle, pair.T)
        # A short rate may be near zero under any curve, but a long one not after a high one.
        if max(one, two) > max(_HIGH, 6 * min(one, two)) or one > max(_KINK, 30 * two):
            return f"{labels[short]} is about {one:.3g} where {labels[long]} is about {two:.3g}"
    return None


def _is_too_high(values: Values) -> bool:
    sizes = abs(values[~np.isnan(values)])
    return len(sizes) > 0 and any(np.quantile(sizes, [0.5, 0.9]) > [_TOO_HIGH, 2 * _TOO_HIGH])


def _middle(values: Values) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
