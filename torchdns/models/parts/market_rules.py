"""The numbers by which a market is read, and the layout of what is found and remembered."""

from typing import Any, NamedTuple

#: A volatility needs the changes between this many dates.
LEAST_DATES = 12
#: Half-lives in months: of the two volatilities, of the recent shape, and of the lasting one.
FAST, SLOW, MEAN, LASTING = 3.0, 24.0, 36.0, 120.0
#: Volatility is the less certain the further ahead: a step's variance grows by this per root month.
WIDENING = 0.2
#: After these months without a quote the curve reverts, this share of the way to its lasting shape.
FREE_MONTHS, RETURN = 12.0, 0.7
#: The usual move is the median of this many, and is unsure while there are only the first few.
RECENT_MOVES, FIRST_MOVES = 24, 8
#: A jump adds at most this multiple to the next date's variance, and half of it to the one after.
MOST_ALARM, ALARM_KEPT = 15.0, 0.5
#: After a jump, quotes are measured from where they stood before it, for this many calm dates.
PROBATION = RECENT_MOVES // 2
#: A maturity's first quote under this, in percent, is taken for a code such as -999.
ABSURD = -5.0
#: In a crisis the variance is at least that of this many recent moves.
CRISIS_MOVES = RECENT_MOVES // 2
#: Slope and curvature are shrunk a little, and more where gaps leave few quotes to tell them apart.
RIDGE, RIDGE_FOR_GAPS = 1e-3, 3e-2
#: A maturity without a recent record of its own takes the others', which weighs this many dates.
BORROWED = 0.01
#: However still a quote has been, its variance is at least this share of the curve's.
FLOOR = 1e-3
#: A curve that has never moved has no scale, so it gets a basis point a month.
TICK = 0.01


class Rules(NamedTuple):
    """How a market is read. A rule that is 0 has no effect."""

    #: The time between two rows.
    months: float
    #: One over the square of the largest move, in usual moves, that counts in full.
    strictness: float
    #: The rate a month at which the curve reverts, far ahead.
    reversion: float

    @property
    def crisis_dates(self) -> int:
        """A crisis lasts as long as the fast volatility takes to catch up with it."""
        return max(1, round(FAST / self.months))


class Market(NamedTuple):
    """Each field is `(..., dates, width)`. Variances are per date: the fast ones, then the slow."""

    #: (3) The least-squares factors of the last curve, and their trailing mean. Just after a
    #: jump that is nearly the same, so that nothing is inferred from the new shape.
    last_factors: Any
    usual_factors: Any
    #: (maturities) The last quote less that fit. A missing quote has moved with the factors.
    last_residuals: Any
    #: (2 × 9), (2) and (2 × maturities): of changes in the factors, the shortest quote, the rest.
    factor_covariances: Any
    short_variances: Any
    residual_variances: Any
    #: (1) The multiple of a date's variance, and (maturities) its sum since the last quote.
    widening: Any
    elapsed: Any
    #: (1) 1 where the row before has a quote; and where enough rows have, for a volatility.
    follows_quotes: Any
    ready: Any
    #: (3) The factors that the curve reverts to, and (1) the share of the way that a date goes.
    resting_factors: Any
    reverting: Any
    #: (1) The lower of 0 and the lowest yield so far.
    lowest: Any
    #: (9) and (maturities): what the row's own jump adds to the variances of factors and quotes.
    jump_covariances: Any
    jump_variances: Any


class Memory(NamedTuple):
    """The recursions' values, `(members, dates, width)`. A stream carries their last row.

    Zeros stand for no past. New fields go last, since saved streams are padded to this width.
    """

    dates: Any
    empty_rows: Any
    last_row_seen: Any
    ever_seen: Any
    quotes: Any
    elapsed: Any
    moved: Any
    moved_at_quote: Any
    fast_sums: Any
    slow_sums: Any
    factor_sums: Any
    lasting_sums: Any
    recent_moves: Any
    alarm: Any
    doubts: Any
    lowest: Any
    probation_end: Any
    offsets: Any
    strayed: Any
    crisis_end: Any
    crisis_variance: Any


def widths(m: int) -> tuple[Memory, Market]:
    """Those of the fields, for `m` maturities."""
    sums = 2 * m + 12
    return (
        Memory(1, 1, m, m, m, m, 3, m, sums, sums, 4, 4, RECENT_MOVES, 1, m, 1, 1, m, 1, 1, 1),
        Market(3, 3, m, 18, 2, 2 * m, 1, m, 1, 1, 3, 1, 1, 9, m),
    )
