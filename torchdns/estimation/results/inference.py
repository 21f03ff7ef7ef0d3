"""Standard errors of natural parameters, by the delta method."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import pandas as pd

from torchdns.errors import InputError, require_choice
from torchdns.estimation.optimizer.climb import NEAR_PEAK
from torchdns.estimation.optimizer.objective import Objective, again_if_mistraced
from torchdns.estimation.parameters import blocks, natural_values
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.numerics import Array
from torchdns.numerics.threads import serial_torch

Covariance = Literal["hessian", "outer-product", "sandwich"]
COVARIANCES = ("hessian", "outer-product", "sandwich")
# Central differences of exact gradients and densities: eight digits, in one batched call.
_STEP = 1e-5


def estimates(model: KalmanFilter, note: str = "") -> pd.DataFrame:
    """The columns `estimate`, `std_error` (still empty) and `note`, by parameter."""
    parts = list(blocks(model))
    index = pd.Index([label for block in parts for label in block.labels], name="parameter")
    notes = ["frozen" if block.frozen else note for block in parts for _ in block.labels]
    return pd.DataFrame(
        {"estimate": natural_values(parts), "std_error": np.nan, "note": notes}, index
    )


@serial_torch()
@again_if_mistraced
def standard_errors(model: KalmanFilter, sample: Sample, covariance: Covariance) -> pd.DataFrame:
    """`estimates`, with standard errors where they exist and the reason where they do not."""
    require_choice("covariance", covariance, COVARIANCES)
    objective = Objective(model, sample)
    if objective.size == 0 or objective.learns_inputs:
        return estimates(model, "beside a network")
    table, point = estimates(model), objective.point()
    objective.confirm(point)
    parts = list(blocks(objective.model))

    def natural(points: Array) -> Array:
        rows = []
        for other in points:
            objective.assign(other)
            rows.append(natural_values(parts))
        return np.stack(rows)

    scales = objective.scales(point)
    at_zero = objective.is_deviation & (objective.vanishing(point, NEAR_PEAK) == 0)
    jacobian = _slopes(natural, np.where(at_zero, scales, point), scales)
    point = np.where(at_zero, 0, point)
    hessian = _slopes(lambda points: objective(points)[1], point, scales)
    hessian = (hessian + hessian.T) / 2
    flat = ~at_zero & (np.abs(np.diag(hessian)) * scales**2 < 1e-9)
    free = ~(at_zero | flat)

    information = hessian[np.ix_(free, free)]
    if covariance != "hessian":
        scores = _slopes(objective.log_densities, point, scales)[free]
        products = scores @ scores.T
    inverse = _inverse(products if covariance == "outer-product" else information)
    estimated = (table["note"] == "").to_numpy()
    if inverse is None:
        table.loc[estimated, "note"] = "no curvature"
    else:
        cov = inverse @ products @ inverse if covariance == "sandwich" else inverse
        variances = np.einsum("ip,ij,jp->p", jacobian[free], cov, jacobian[free])
        table.loc[estimated, "std_error"] = np.sqrt(variances[estimated])
    for coordinates, note in ((flat, "not identified"), (at_zero, "at boundary")):
        table.loc[estimated & jacobian[coordinates].any(0), ["std_error", "note"]] = np.nan, note
    return table


def with_tests(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add `t`, `p_value`, `lower` and `upper`, from the normal distribution."""
    from scipy.special import ndtr, ndtri

    estimate, error = table["estimate"], table["std_error"]
    t, width = estimate / error, ndtri(tail_levels(level)[1]) * error
    tested = table.assign(
        t=t, p_value=2 * ndtr(-t.abs()), lower=estimate - width, upper=estimate + width
    )
    return tested[["estimate", "std_error", "t", "p_value", "lower", "upper", "note"]]


def tail_levels(level: float) -> tuple[float, float]:
    """The quantile levels that bound a central interval."""
    if not (isinstance(level, float) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.9; got {level!r}")
    return (1 - level) / 2, (1 + level) / 2


def _slopes(function: Callable[[Array], Array], point: Array, scales: Array) -> Array:
    """Row `i` is the derivative of `function` along coordinate `i`."""
    steps = np.diag(_STEP * scales)
    above, below = np.split(function(np.vstack([point + steps, point - steps])), 2)
    slopes: Array = (above - below) / (2 * _STEP * scales[:, None])
    return slopes


def _inverse(information: Array) -> Array | None:
    """The inverse, or None where the matrix is not clearly positive definite."""
    diagonal = np.diag(information)
    if not (np.isfinite(information).all() and (diagonal > 0).all()):
        return None
    unit = np.outer(diagonal, diagonal) ** -0.5
    if len(diagonal) and np.linalg.eigvalsh(information * unit)[0] < 1e-9:
        return None
    inverse: Array = np.linalg.inv(information * unit) * unit
    return inverse
