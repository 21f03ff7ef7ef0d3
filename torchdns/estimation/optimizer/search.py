"""The global search for the highest peak of the likelihood.

Peaks differ mainly in which series the states fit exactly. So starts are drawn with a few series
almost exact, and the best peak so far is probed by handing its exactness to other series.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchdns.errors import InputError
from torchdns.estimation.optimizer.climb import Climb, Party, descend
from torchdns.estimation.optimizer.objective import Objective
from torchdns.numerics import Array

_WAVE = 8
_STRAGGLERS = 6
_DRAWS_PER_START = 4
# A likelihood with one peak ends after two waves; one with several may take this many starts.
_DEFAULT_MOST_STARTS = 64
_QUIET_WAVES = 4
# Climbs stop this far below their peak, and are told apart by this much.
CLIMB_TOLERANCE = 1e-3
SAME_PEAK = 0.05
# The default search gives up a climb that is this far behind the highest, if at the pace of its
# last few iterations it could not catch up before the cap. Long panels have many such.
# The first climb always goes on, so that the peaks show where the usual start leads.
_FAR_BEHIND, _PACE_OVER = 500.0, 10


def search(
    objective: Objective,
    starts: int | None,
    seed: int,
    max_iterations: int,
    tick: Callable[[], object],
) -> list[Climb]:
    """Climbs from the objective's own point and from others, best first.

    Waves of random starts alternate with probes of the best peak. With `starts=None` the search
    ends when several waves have found nothing higher, and sooner if all climbs agree.
    """
    first, rng = objective.point(), np.random.default_rng(seed)
    budget = _DEFAULT_MOST_STARTS if starts is None else starts
    climbs: list[Climb] = []
    points = [first, *_random_starts(objective, first, min(_WAVE, budget) - 1, rng)]
    probes: list[Array] = []
    best, lowest, quiet, probing = np.inf, np.inf, 0, False
    party = Party[Climb](objective, tick)

    def is_known(loss: float) -> bool:
        return any(own.converged and abs(own.loss - loss) < 10 * CLIMB_TOLERANCE for own in climbs)

    def is_hopeless(dispensable: bool, trace: list[float]) -> bool:
        nonlocal lowest
        lowest = min(lowest, trace[-1])
        if not dispensable or len(trace) <= _PACE_OVER:
            return False
        pace = (trace[-1 - _PACE_OVER] - trace[-1]) / _PACE_OVER
        return trace[-1] - lowest > max(_FAR_BEHIND, pace * (max_iterations - len(trace)))

    while True:
        party.add(
            descend(
                objective,
                point,
                CLIMB_TOLERANCE,
                max_iterations,
                is_known=is_known,
                is_hopeless=partial(is_hopeless, starts is None and point is not first),
            )
            for point in points
        )
        count = min(_WAVE, budget - len(climbs) - len(party))
        quiet += 1
        # The slowest climbs go on beside the next wave, and are waited for only if there is none.
        for stragglers in (min(_STRAGGLERS, len(party) - 1), 0):
            climbs = sorted(climbs + party.run(until=stragglers), key=lambda state: state.loss)
            if climbs[0].loss < best - SAME_PEAK:
                best, quiet, probes = climbs[0].loss, 0, _probes(objective, climbs[0].point)
            unanimous = climbs[-1].loss < best + SAME_PEAK
            if count > 0 and (starts is not None or quiet < (1 if unanimous else _QUIET_WAVES)):
                break
        else:
            return climbs
        probing = bool(probes) and not probing
        if probing:
            points, probes = probes[:count], probes[count:]
        else:
            points = _random_starts(objective, first, count, rng)


def distinct_peaks(objective: Objective, climbs: list[Climb]) -> list[dict[str, Any]]:
    """For each peak that a climb reached: its height, how many did, and its exact series."""
    peaks: list[dict[str, Any]] = []
    for state in climbs:
        if not state.converged:
            continue
        if peaks and peaks[-1]["log_likelihood"] + state.loss < SAME_PEAK:
            peaks[-1]["starts"] += 1
            continue
        exact = objective.is_deviation & (objective.vanishing(state.point, SAME_PEAK) == 0)
        names = " ".join(objective.deviation_labels[exact[objective.is_deviation]])
        peaks.append({"log_likelihood": -state.loss, "starts": 1, "exact": names})
    return peaks


def _random_starts(
    objective: Objective, first: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    """The likeliest of several times as many draws."""
    draws = []
    for _ in range(count * _DRAWS_PER_START):
        objective.assign(first)
        try:
            objective.model.randomize(objective.observations, rng, **objective.inputs)
        except InputError:
            continue  # The draw is outside the model's constraints, and the others will do.
        draws.append(objective.point())
    objective.assign(first)
    if not draws:
        return [first][:count]
    return [draws[index] for index in objective.losses(np.array(draws)).argsort()[:count]]


def _probes(objective: Objective, peak: Array) -> list[Array]:
    """Points at which one of the peak's most exact series has swapped its noise with another's.

    Nearest neighbours come first, since neighbouring maturities stand in for each other best.
    """
    positions = np.flatnonzero(objective.is_deviation)
    sizes = np.abs(peak[positions])
    smallest = sizes.argsort()[: min(3, len(sizes) // 2)]
    probes = []
    for distance in (1, -1, 2, -2, 3, -3):
        for own in smallest:
            other = own + distance
            if 0 <= other < len(sizes) and sizes[other] > 2 * sizes[own]:
                probe = peak.copy()
                probe[positions[[own, other]]] = sizes[other], sizes[other] / 30
                probes.append(probe)
    return probes
