"""The global search for a curve that is not linear, most of it done on one that is.

A few climbs show how much of each yield is the curve's bend. The data less that part suit the
linear model, whose peaks lie near the true ones and cost far less to find.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from torchdns.estimation.optimizer.climb import Climb, Party, descend
from torchdns.estimation.optimizer.objective import Objective
from torchdns.estimation.optimizer.search import CLIMB_TOLERANCE, SAME_PEAK, search
from torchdns.estimation.sample import Sample
from torchdns.kalman.nonlinear import settle
from torchdns.kalman.nonlinear.tangents import BentSystem
from torchdns.models import YieldCurveModel

_TRUE_STARTS, _LINEAR_STARTS, _MOST_PEAKS = 3, 16, 4
# A linear climb need only show where a peak is. The few that take longer are crawling.
_LINEAR_ITERATIONS = 45
# Of a deviation's scale. A series that the straightened data fit exactly may need some noise.
_LEAST_NOISE = 0.1


def straightened_search(
    objective: Objective, sample: Sample, seed: int, max_iterations: int, tick: Callable[[], object]
) -> list[Climb]:
    """As `search`: climbs of the true likelihood, from a few starts and the best linear peaks."""
    climbs = search(objective, _TRUE_STARTS, seed, max_iterations, tick)
    objective.assign(climbs[0].point)
    model = objective.model
    with torch.no_grad():
        system, rows, *_ = model._pose(objective.observations, None, objective.inputs)
        assert isinstance(model, YieldCurveModel) and isinstance(system, BentSystem)
        _, path = settle(system, rows, model.backend)
        straight = rows - system.bend(path, system.series).nan_to_num()
    linear = Objective(model._without_bend(), replace(sample, observations=straight))

    # Only the default model's shortcut makes the open-ended search cheap enough.
    starts = None if linear.model._fused_form(straight) else _LINEAR_STARTS
    first = linear.losses(linear.point()[None])[0]
    ends = search(linear, starts, seed, min(max_iterations, _LINEAR_ITERATIONS), tick)
    peaks = ends[:1]
    for end in ends:
        if end.converged and end.loss > peaks[-1].loss + SAME_PEAK and len(peaks) < _MOST_PEAKS:
            peaks.append(end)
    # The peak that the best true one leads to would only lead back.
    known = min(ends, key=lambda end: abs(end.trace[0] - first))
    peaks = [end for end in peaks if abs(end.loss - known.loss) > SAME_PEAK]
    if not peaks:
        return climbs
    least = _LEAST_NOISE * objective.scales(np.zeros(objective.size))
    lifted = [np.maximum(np.abs(end.point), least) for end in peaks]
    points = np.where(objective.is_deviation, lifted, [end.point for end in peaks])
    # A peak that is truly worse than where the best climb began is an artefact of straightening.
    promising = points[objective.losses(points) < climbs[0].trace[0]]
    party = Party[Climb](objective, tick)
    party.add(descend(objective, point, CLIMB_TOLERANCE, max_iterations) for point in promising)
    return sorted(climbs + party.run(), key=lambda end: end.loss)
