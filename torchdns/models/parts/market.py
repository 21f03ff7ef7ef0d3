"""What past quotes say of the next date: where the curve stands, and how much it has been moving.

Nothing here has a parameter, so a fit computes it once. Row `t` uses only the rows before `t`,
except for the variances of its own jump, which change no prediction.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.models.parts import market_rules as k
from torchdns.models.parts.market_rules import Market, Memory, Rules
from torchdns.models.parts.recursions import accumulate, carry_forward, latest_positive, since_last
from torchdns.numerics.linalg import broadcast, identity_like, solve
from torchdns.pieces import piece


def read_market(
    yields: Tensor, loadings: Tensor, rules: Rules, memory: Tensor | None
) -> tuple[Market, Tensor]:
    """The market before each row of `yields`, and the memory to go on from the last.

    Args:
        yields: `(..., dates, maturities)`, with the maturities in any order.
        loadings: `(..., maturities, 3)`.
        rules: The model's settings.
        memory: From the rows before these, if there were any.
    """
    memory, *fields = _read(_whole(memory, yields), loadings, yields, rules=rules)
    return Market(*fields), memory


def memory_by_date(yields: Tensor, loadings: Tensor, rules: Rules, memory: Tensor | None) -> Tensor:
    """`(..., dates, width)`: the memory of `read_market` after each row."""
    return _read(_whole(memory, yields), loadings, yields, rules=rules, only_memory=True)[1]


def _whole(memory: Tensor | None, yields: Tensor) -> Tensor:
    width = sum(k.widths(yields.shape[-1])[0])
    memory = yields.new_zeros(width) if memory is None else memory
    lacking = width - memory.shape[-1]
    return pad(memory, (0, lacking)) if lacking else memory


@piece(1, 2, 2, recursive=True)
def _read(
    memory: Tensor, loadings: Tensor, yields: Tensor, *, rules: Rules, only_memory: bool = False
) -> tuple[Tensor, ...]:
    (dates, m), widths = yields.shape[-2:], k.widths(yields.shape[-1])[0]
    batch = broadcast(yields.shape[:-2], memory.shape[:-1], loadings.shape[:-2])
    first = memory.expand(*batch, -1).reshape(-1, 1, sum(widths)).split([*widths], -1)
    y = yields.expand(*batch, -1, -1).reshape(-1, dates, m)
    reading = _Reading(y, loadings.expand(*batch, m, 3).reshape(-1, m, 3), rules, Memory(*first))
    last = torch.cat([getattr(reading, name)[:, -1] for name in Memory._fields], -1)
    if only_memory:
        fields = [torch.cat([getattr(reading, name)[:, 1:] for name in Memory._fields], -1)]
    else:
        fields = list(reading.market())
    return last.reshape(*batch, -1), *[field.reshape(*batch, dates, -1) for field in fields]


def with_new_fields(row: dict[str, Tensor]) -> dict[str, Tensor]:
    """A stream's last row of inputs, with zeros for the fields that 0.2.0 did not have."""
    widths = k.widths(row["elapsed"].shape[-1])[1]._asdict()
    return row | {
        name: row["ready"].new_zeros(1, widths[name]) for name in widths if name not in row
    }


class _Reading:
    """The steps of reading `(members, dates, maturities)`, each building on those before it.

    An attribute that is named in `Memory` has one more row, the first, for the time before.
    """

    def __init__(self, y: Tensor, loadings: Tensor, rules: Rules, first: Memory) -> None:
        self.loadings, self.rules, self.first = loadings, rules, first
        self._follow_quotes(y)
        self._count_time()
        self._size_up_changes()
        self._fit_factors()
        self._weigh_dates()
        self._follow_jumps()
        self._follow_crises()
        self._find_lowest()
        self._sum_squares()
        self._sum_shapes()

    def _follow_quotes(self, y: Tensor) -> None:
        first, seen = self.first, ~y.isnan()
        self.seen, self.quoted = seen, seen.any(-1, keepdim=True)
        self.dates = torch.cat([first.dates, self.quoted.to(y)], 1).cumsum(1)
        self.empty_rows = since_last(first.empty_rows, torch.ones_like(y[..., :1]), self.quoted)
        self.quotes = carry_forward(first.quotes, y.masked_fill(~seen, 0), seen)
        self.ever_seen = carry_forward(first.ever_seen, seen.to(y), seen)
        self.last_row_seen = carry_forward(first.last_row_seen, seen.to(y), self.quoted)
        self.changes = self.quotes.diff(dim=1)
        # Cells that the quoted row before has too, and cells that any earlier row has.
        self.paired = seen * self.last_row_seen[:, :-1]
        self.repeated = seen * self.ever_seen[:, :-1]

    def _count_time(self) -> None:
        """What the time since the last quote does to a date's variance and to its mean."""
        months, rate = self.rules.months, self.rules.reversion
        self.steps = self.empty_rows[:, :-1] + 1
        ahead = months * self.empty_rows[:, :-1]
        beyond = (ahead - k.FREE_MONTHS).clamp_min(0)
        late = (ahead + months - k.FREE_MONTHS).clamp_min(0).clamp_max(months)
        self.reverting = -(-rate * late).expm1()
        # The variance that a reverting curve can gain is bounded, so time counts for ever less.
        remaining = (-2 * rate * beyond).exp()
        counted = ahead - beyond + ((1 - remaining) / (2 * rate) if rate else beyond)
        self.widening = 1 + k.WIDENING * counted.sqrt()
        self.noise_step = self.widening * remaining
        self.elapsed = since_last(self.first.elapsed, self.noise_step, self.seen)
        self.spans = self.elapsed[:, :-1] + 1

    def _size_up_changes(self) -> None:
        """The usual move: the median of late rows' largest squared change, still rows aside."""
        self.squares = self.repeated * self.changes.square() / self.spans
        largest = self.squares.amax(-1, keepdim=True)
        self.recent_moves = latest_positive(self.first.recent_moves, largest)
        self.usual_move = _median_of_positives(self.recent_moves[:, 1:])
        # The first moves have none before them to be judged by. If the next ones show that they
        # were jumps, the record starts again.
        before = _median_of_positives(self.recent_moves[:, :-1, -k.FIRST_MOVES :])
        overrated = self.rules.strictness * before > self.usual_move
        is_sure = self.recent_moves[:, 1:, -1 - k.FIRST_MOVES, None] > 0
        self.goes_on = (~overrated | is_sure).to(before)

    def _fit_factors(self) -> None:
        """The factors' change is fitted to the maturities that two neighbouring rows both quote."""
        known = self.ever_seen[:, :-1].sum(-1, keepdim=True).clamp_min(1)
        ridge = k.RIDGE + k.RIDGE_FOR_GAPS * (1 - self.paired.sum(-1, keepdim=True) / known)
        # A jump that no other maturity shares is not the factors'.
        squares = self.rules.strictness * self.paired * self.changes.square()
        second = pad(squares, (0, 1)).sort(-1).values[..., -2:-1]
        self.shared_squares = second if squares.shape[-1] > 1 else squares
        alone = _ratio(squares, (self.usual_move * self.steps).maximum(4 * second))
        shared = self.changes * alone.clamp_min(1).rsqrt()

        self.moves = _least_squares(shared, self.paired, self.loadings, ridge)
        self.moved = torch.cat([self.first.moved, self.moves], 1).cumsum(1)
        along_curve = self.moved @ self.loadings.mT
        self.moved_at_quote = carry_forward(
            self.first.moved_at_quote, along_curve[:, 1:], self.seen
        )
        curves = self.quotes + (along_curve - self.moved_at_quote)
        self.factors = _least_squares(curves, self.ever_seen, self.loadings, k.RIDGE)
        self.residuals = (curves - self.factors @ self.loadings.mT) * self.ever_seen
        own_moves = self.changes - self.moved_at_quote.diff(dim=1)
        self.own_squares = self.repeated * own_moves.square() / self.spans

    def _weigh_dates(self) -> None:
        """A jump counts as the largest move would. The rest of it raises an alarm, which fades."""
        squares = self.squares.maximum(self.own_squares)
        per_limit = _ratio(self.rules.strictness, self.usual_move)
        self.excess = (squares * per_limit).clamp_min(1)
        self.doubts = carry_forward(self.first.doubts, self.excess - 1, self.seen)
        largest = self.excess.amax(-1, keepdim=True)
        self.weights = 1 / largest
        raised = (largest - 1).clamp_max(k.MOST_ALARM)
        self.alarm = accumulate(self.first.alarm, raised, k.ALARM_KEPT * self.goes_on)

    def _follow_jumps(self) -> None:
        """How far each quote is from where it was last believed, since a bad one may stay a while.

        It is believed again when it moves after the probation, which a stuck quote never does.
        """
        first, dates = self.first, self.dates[:, 1:]
        has_jump = self.weights < 1
        self.probation_end = carry_forward(first.probation_end, dates + k.PROBATION, has_jump)
        is_discontinued = self.elapsed[:, 1:] > k.RECENT_MOVES
        is_believed = ((self.squares > 0) | is_discontinued) & (dates >= self.probation_end[:, 1:])
        # A first quote has nothing to be measured from, so only an absurd one is doubted.
        changes = torch.where(self.changes < k.ABSURD, self.changes, self.repeated * self.changes)
        self.offsets = since_last(first.offsets, changes, is_believed)

        # The square of the largest offset, in limits. It is 0 until there has been a jump.
        farthest = self.offsets[:, 1:].square().amax(-1, keepdim=True)
        strayed = _ratio(self.rules.strictness * farthest, self.usual_move)
        self.strayed = torch.cat([first.strayed, strayed * (self.probation_end[:, 1:] > 0)], 1)

    def _follow_crises(self) -> None:
        """A jump that follows another, and does not undo it as a bad quote's would, is a crisis."""
        first, rules, dates = self.first, self.rules, self.dates[:, 1:]
        is_shared_jump = self.shared_squares > self.usual_move * self.steps
        recurs = is_shared_jump & (self.strayed[:, :-1] > 1) & (self.strayed[:, 1:] > 1)
        self.crisis_end = carry_forward(first.crisis_end, dates + rules.crisis_dates, recurs)

        # Past jumps count for more as the usual move rises. The limit bounds a false alarm.
        limit = self.usual_move / (rules.strictness or 1)
        squares = self.recent_moves[:, 1:, -k.CRISIS_MOVES :].minimum(limit).sum(-1, keepdim=True)
        variance = squares / k.CRISIS_MOVES * (dates < self.crisis_end[:, 1:])
        self.crisis_variance = torch.cat([first.crisis_variance, variance], 1)

    def _find_lowest(self) -> None:
        believed = self.seen & ~(self.excess > 1)
        if self.rules.strictness:
            limit = (self.usual_move / self.rules.strictness).sqrt()
            believed = believed & (self.offsets[:, 1:] >= -limit)
        lows = (self.quotes[:, 1:] * believed).amin(-1, keepdim=True)
        lows = lows * (self.dates[:, 1:] >= k.LEAST_DATES)
        self.lowest = torch.cat([self.first.lowest, lows], 1).cummin(1).values

    def _sum_squares(self) -> None:
        # The slope's loading falls with the maturity, and so finds the shortest.
        shortest = (self.paired * self.loadings[:, None, :, 1]).argmax(-1, keepdim=True)
        per_step = self.weights / self.steps
        parts = [
            self.paired.amax(-1, keepdim=True),
            _outer(self.moves) * per_step,
            (self.paired * self.changes).gather(-1, shortest).square() * per_step,
            self.squares.sum(-1, keepdim=True) * self.weights,
            self.repeated,
            self.own_squares * self.weights,
        ]
        samples = torch.cat(parts, -1)
        self.fast_sums = self._decayed(self.first.fast_sums, samples, k.FAST)
        self.slow_sums = self._decayed(self.first.slow_sums, samples, k.SLOW)

    def _sum_shapes(self) -> None:
        """A curve's shape counts for little while it holds a quote that jumped."""
        # A quote that stays is the new shape, unless it is a jump even beside the limit.
        staying = self.rules.strictness * self.strayed
        self.trust = 1 / (1 + self.doubts.amax(-1, keepdim=True)).maximum(staying)
        samples = pad(self.factors[:, 1:], (1, 0), value=1) * self.trust[:, 1:] * self.quoted
        self.factor_sums = self._decayed(self.first.factor_sums, samples, k.MEAN)
        self.lasting_sums = self._decayed(self.first.lasting_sums, samples, k.LASTING)

    def _decayed(self, start: Tensor, rows: Tensor, half_life: float) -> Tensor:
        # Time is counted when the next quote comes, so that empty rows leave every mean as it is.
        half_lives = self.quoted * self.steps * (self.rules.months / half_life)
        return accumulate(start, rows, self.goes_on * (half_lives * math.log(0.5)).exp())

    def market(self) -> Market:
        fast, slow = _means(self.fast_sums[:, :-1]), _means(self.slow_sums[:, :-1])
        floor = torch.where(slow.typical > 0, k.FLOOR * slow.typical, k.TICK**2 * self.rules.months)
        widening = self.widening * (1 + self.alarm[:, :-1].maximum(self._crisis_alarm(fast, slow)))
        elapsed, last = self.elapsed[:, :-1] + self.noise_step, self.factors[:, :-1]
        return Market(
            last_factors=last,
            usual_factors=last.lerp(_trailing_mean(self.factor_sums), self.trust[:, :-1]),
            last_residuals=self.residuals[:, :-1],
            factor_covariances=torch.cat([fast.factors, slow.factors], -1),
            short_variances=torch.cat([fast.short, slow.short], -1),
            residual_variances=torch.cat([fast.residuals, slow.residuals], -1) + floor,
            widening=widening,
            elapsed=elapsed,
            follows_quotes=(self.steps == 1).to(floor),
            ready=(self.dates[:, :-1] >= k.LEAST_DATES).to(floor),
            resting_factors=self._resting_factors(),
            reverting=self.reverting,
            lowest=self.lowest[:, :-1],
            jump_covariances=self._factor_jumps(
                (fast.factors + slow.factors) / 2 * widening * self.steps, floor
            ),
            jump_variances=self._cell_jumps(
                ((fast.residuals + slow.residuals) / 2 + floor) * elapsed
            ),
        )

    def _crisis_alarm(self, fast: "_Variances", slow: "_Variances") -> Tensor:
        """What raises the variance to the crisis's. On the dates ahead it fades."""
        variance = (fast.short + slow.short).maximum(fast.typical + slow.typical) / 2
        alarm = _ratio(self.crisis_variance[:, :-1], variance) - 1
        half_life = min(k.CRISIS_MOVES, self.rules.crisis_dates)
        return alarm * (self.empty_rows[:, :-1] * (math.log(0.5) / half_life)).exp()

    def _resting_factors(self) -> Tensor:
        """Near the lasting shape, at the level that leaves the longest maturity where it is."""
        last = self.factors[:, :-1]
        gap = k.RETURN * (_trailing_mean(self.lasting_sums) - last)
        # No slope's loading is above 1.
        slopes = self.loadings[:, None, :, 1].masked_fill(self.ever_seen[:, :-1] == 0, 2)
        at_longest = (gap @ self.loadings.mT).gather(-1, (-slopes).argmax(-1, keepdim=True))
        return last + gap - pad(at_longest, (0, 2))

    def _factor_jumps(self, covariances: Tensor, floor: Tensor) -> Tensor:
        """The multiple of a move's own square that leaves it no more unlikely than the largest."""
        matrices = covariances.unflatten(-1, (3, 3))
        matrices = matrices + floor.unsqueeze(-1) * identity_like(matrices)
        distance = (self.moves * solve(matrices, self.moves)).sum(-1, keepdim=True)
        share = _ratio((self.rules.strictness * distance - 1).clamp_min(0), distance)
        return share * _outer(self.moves)

    def _cell_jumps(self, variances: Tensor) -> Tensor:
        """The same for what the factors' move leaves of each quote's."""
        expected = (self.factors[:, :-1] + self.moves) @ self.loadings.mT + self.residuals[:, :-1]
        errors = (self.quotes[:, 1:] - expected) * (self.seen & (self.dates[:, :-1] > 0))
        return (self.rules.strictness * errors.square() - variances).clamp_min(0)


class _Variances(NamedTuple):
    factors: Tensor
    short: Tensor
    typical: Tensor
    residuals: Tensor


def _means(sums: Tensor) -> _Variances:
    """Weighted means, from the weighted sums of the samples and of their counts."""
    m = (sums.shape[-1] - 12) // 2
    pairs, factors, short, squares, counts, residuals = sums.split([1, 9, 1, 1, m, m], -1)
    cells = counts.sum(-1, keepdim=True)
    pooled = _ratio(residuals.sum(-1, keepdim=True), cells)
    return _Variances(
        _ratio(factors, pairs),
        _ratio(short, pairs),
        _ratio(squares, cells),
        (residuals + k.BORROWED * pooled) / (counts + k.BORROWED),
    )


def _median_of_positives(values: Tensor) -> Tensor:
    """The lower one, of an even number of values that are otherwise 0."""
    ordered, half = values.sort(-1).values, values.shape[-1] // 2
    half_the_count = (ordered[..., ::2] > 0).sum(-1, keepdim=True)
    return ordered[..., half - 1 :].gather(-1, half - half_the_count)


def _trailing_mean(sums: Tensor) -> Tensor:
    return _ratio(sums[:, :-1, 1:], sums[:, :-1, :1])


def _ratio(total: Tensor | float, weight: Tensor) -> Tensor:
    return total / weight.masked_fill(weight == 0, 1)


def _outer(vectors: Tensor) -> Tensor:
    return (vectors.unsqueeze(-1) * vectors.unsqueeze(-2)).flatten(-2)


def _least_squares(values: Tensor, used: Tensor, loadings: Tensor, ridge: Tensor | float) -> Tensor:
    """The factors of each row's `used` cells. The level is not shrunk, unless there are none."""
    products = (used @ _outer(loadings)).unflatten(-1, (3, 3))
    unused = 1 - used.amax(-1, keepdim=True)
    shrunk = ridge + torch.zeros_like(unused)
    penalties = torch.cat([unused, shrunk, shrunk], -1).unsqueeze(-1) * identity_like(products)
    return solve(products + penalties, (values * used) @ loadings)
