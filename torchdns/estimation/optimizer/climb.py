"""Quasi-Newton and Newton descent, from many starts at once.

Each descent is a generator: it yields the points that it wants evaluated, and is sent their losses
and gradients. A `Party` gathers the requests of all descents into one batched call of the filter.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from torchdns.estimation.optimizer.objective import Objective
from torchdns.numerics import Array

_Result = TypeVar("_Result")
Steps = Generator[Array, tuple[Array, Array], _Result]

#: A point counts as a peak, whoever found it, if at most this much log-likelihood is left to gain.
NEAR_PEAK = 1e-3
# Rounding in the loss can stop a line search that still expects to gain this much.
_UNRESOLVABLE_GAIN = 1e-4
# A Hessian is one batched call, and saves more iterations than it costs.
_MOST_STEPS_PER_HESSIAN = 30


@dataclass
class Climb:
    """Where a descent stands. `trace` holds the loss at its start and after each iteration."""

    point: Array
    loss: float
    gradient: Array
    converged: bool = False
    message: str = ""
    trace: list[float] = field(default_factory=list)

    def move(self, point: Array, loss: float, gradient: Array) -> None:
        self.point, self.loss, self.gradient = point, loss, gradient
        self.trace.append(loss)

    def end(self, converged: bool, message: str) -> "Climb":
        self.converged, self.message = converged, message
        return self


class Curvature:
    """A Hessian made positive definite, by the sizes of its eigenvalues after rescaling."""

    def __init__(self, hessian: Array, scales: Array) -> None:
        hessian = np.nan_to_num((hessian + hessian.T) / 2, nan=0, posinf=0, neginf=0)
        unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-6 / scales**2))
        values, vectors = np.linalg.eigh(hessian * unit[:, None] * unit)
        vectors = vectors * unit[:, None]
        self.inverse = (vectors / np.maximum(np.abs(values), 1e-8)) @ vectors.T
        #: Directions in which the loss curves downward, so that a flat point is no minimum.
        self.downhill = vectors.T[values < -1e-5][:4]


class Party(Generic[_Result]):
    """Descents that run side by side. More may join while others are under way."""

    def __init__(self, objective: Objective, tick: Callable[[], object] = lambda: None) -> None:
        self._objective, self._tick = objective, tick
        self._requests: dict[Steps[_Result], Array] = {}

    def __len__(self) -> int:
        return len(self._requests)

    def add(self, descents: Iterable[Steps[_Result]]) -> None:
        self._requests |= {steps: next(steps) for steps in descents}

    def run(self, until: int = 0) -> list[_Result]:
        """Go on, with a `tick` after each round, until so few are left. Returns those that end."""
        results = []
        while len(self) > until:
            losses, gradients = self._objective(np.concatenate(list(self._requests.values())))
            position = 0
            for steps, points in list(self._requests.items()):
                own = slice(position, position := position + len(points))
                try:
                    self._requests[steps] = steps.send((losses[own], gradients[own]))
                except StopIteration as finished:
                    results.append(finished.value)
                    del self._requests[steps]
            self._tick()
        return results


def climb(
    objective: Objective, steps: Steps[_Result], tick: Callable[[], object] = lambda: None
) -> _Result:
    """Run one descent to its end."""
    party = Party[_Result](objective, tick)
    party.add([steps])
    return party.run()[0]


def descend(
    objective: Objective,
    start: Array,
    tolerance: float,
    max_iterations: int,
    newton: bool = False,
    earlier: Sequence[float] = (),
    is_known: Callable[[float], bool] = lambda loss: False,
    is_hopeless: Callable[[list[float]], bool] = lambda trace: False,
) -> Steps[Climb]:
    """BFGS from a finite-difference Hessian, or Newton's method on the exact one.

    It has converged when a fresh Hessian predicts a gain below `tolerance` and shows no way down.
    `earlier` holds the losses of iterations that led to the start; they count toward the cap.
    A loss that `is_known` as another descent's minimum needs no second Hessian to confirm it.
    A descent whose trace `is_hopeless` is given up.
    """
    state = yield from begin(start)
    state.trace[:0] = earlier
    if state.message:
        return state
    while True:
        if newton:
            curvature = Curvature(
                objective.exact_hessian(state.point), objective.scales(state.point)
            )
        else:
            curvature = yield from _measure(objective, state)
        inverse, before = curvature.inverse, len(state.trace)
        gain = first_gain = _gain(state, inverse)
        for _ in range(1 if newton else _MOST_STEPS_PER_HESSIAN):
            if gain < tolerance:
                break
            if len(state.trace) > max_iterations:
                return state.end(False, at_the_cap(max_iterations))
            if is_hopeless(state.trace):
                return state.end(False, "given up, far below another climb")
            point, gradient = state.point, state.gradient
            if not (yield from _line_search(objective, state, -inverse @ gradient)):
                break
            inverse = _updated(inverse, state.point - point, state.gradient - gradient)
            gain = 10 * _gain(state, inverse)
        if gain < tolerance and is_known(state.loss):
            return state.end(True, at_a_peak(gain))
        if len(state.trace) > before:
            continue
        if (yield from _escape(objective, state, curvature, tolerance)):
            if len(state.trace) > max_iterations:
                return state.end(False, at_the_cap(max_iterations))
            continue
        if first_gain < max(tolerance, _UNRESOLVABLE_GAIN):
            return state.end(True, at_a_peak(first_gain))
        return state.end(
            False, f"no step improves the fit, though the gradient promises {first_gain:.2g}"
        )


def remaining_gain(objective: Objective, point: Array) -> float:
    """How far the log-likelihood could still rise near `point`, by its gradient and Hessian."""

    def judge() -> Steps[float]:
        state = yield from begin(point)
        if state.message:
            return np.inf
        curvature = yield from _measure(objective, state)
        gain, loss = _gain(state, curvature.inverse), state.loss
        yield from _escape(objective, state, curvature, 0.0)
        return max(gain, loss - state.loss)

    return climb(objective, judge()) if objective.size else 0.0


def begin(start: Array) -> Steps[Climb]:
    losses, gradients = yield start[None]
    state = Climb(start, float(losses[0]), gradients[0], trace=[float(losses[0])])
    return (
        state if np.isfinite(state.loss) else state.end(False, "the start has no finite likelihood")
    )


def at_the_cap(max_iterations: int) -> str:
    return f"stopped at the cap of {max_iterations} iterations; raise max_iterations"


def at_a_peak(gain: float) -> str:
    return f"at a peak: gradient and Hessian leave {gain:.1e} of log-likelihood to gain"


def _gain(state: Climb, inverse: Array) -> float:
    return float(state.gradient @ inverse @ state.gradient) / 2


def _measure(objective: Objective, state: Climb) -> Steps[Curvature]:
    scales = objective.scales(state.point)
    _, gradients = yield state.point + np.diag(1e-6 * scales)
    return Curvature((gradients - state.gradient) / (1e-6 * scales[:, None]), scales)


def _line_search(objective: Objective, state: Climb, direction: Array) -> Steps[bool]:
    """Move by Armijo's rule. Long steps are cut first: they land where transforms are flat."""
    slope = float(state.gradient @ direction)
    length = 1 / max(1.0, np.abs(direction / objective.scales(state.point)).max() / 2)
    for _ in range(25):
        trial = state.point + length * direction
        losses, gradients = yield trial[None]
        rise = float(losses[0]) - state.loss
        if rise < 0 and rise <= 1e-4 * length * slope:
            state.move(trial, float(losses[0]), gradients[0])
            return True
        if -slope * length < 1e-15 * abs(state.loss):
            break
        length *= min(max(-slope * length / (2 * (rise - slope * length)), 0.1), 0.5)
    return False


def _escape(objective: Objective, state: Climb, curvature: Curvature, least: float) -> Steps[bool]:
    """Leave a saddle, such as a variance held at zero that would rather grow."""
    if len(curvature.downhill) == 0:
        return False
    reach = np.abs(curvature.downhill / objective.scales(state.point)).max(1, keepdims=True)
    lengths = np.array([0.3, -0.3, 0.03, -0.03, 0.003, -0.003])[:, None, None]
    trials = state.point + (lengths * curvature.downhill / reach).reshape(-1, objective.size)
    losses, gradients = yield trials
    best = losses.argmin()
    if losses[best] >= state.loss - least:
        return False
    state.move(trials[best], float(losses[best]), gradients[best])
    return True


def _updated(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update. Where the loss curved downward along the step, the next one is longer."""
    curving = step @ change
    if curving <= 0:
        return 2 * inverse
    moved = inverse @ change
    cross = step[:, None] * (((1 + change @ moved / curving) / 2 * step - moved) / curving)
    return inverse + cross + cross.T
