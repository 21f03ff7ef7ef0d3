"""The M-step for the decay and the noise variances."""

import numpy as np
import torch

from torchdns.estimation.estimators.em.dynamics import Moments
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.regressions import typical_move

# The decay's raw coordinates are searched this far each way.
_REACH = 0.5


@torch.no_grad()
def update_measurement(
    model: DynamicNelsonSiegel,
    moments: Moments,
    yields: Array,
    free: set[str],
    on_grid: bool,
    least_noise: float = 0.0,
) -> None:
    """Search the decay, with the noise variances concentrated out, and then set those."""
    from scipy.optimize import minimize_scalar

    layer, count = model.constrained["decay"], len(model.shape_names)
    means, covs = moments.means[:, :count], moments.covs[:, :count, :count]
    seen = ~np.isnan(yields)
    cells, observed = seen.sum(0), seen.any(0)

    def loadings(raw: Array) -> Array:
        decay = layer.transform(torch.from_numpy(raw).view(layer.raw.shape).to(layer.raw))
        return model.shapes(model.maturities, decay).numpy(force=True)

    # Sums around the current fit, since sums of squared yields would cancel.
    raw = layer.raw.flatten().numpy(force=True).copy()
    current = loadings(raw)
    errors = np.where(seen, yields - means @ current.T, 0)
    squared, crossed = (errors**2).sum(0), errors.T @ means
    products = np.einsum("tn,ti,tj->nij", seen, means, means, optimize=True)
    spread = np.einsum("tn,tij->nij", seen, covs, optimize=True)
    floor = max(1e-6 * typical_move(yields), least_noise) ** 2
    held = model.noise_std.numpy(force=True) ** 2

    def variances(raw: Array) -> Array:
        Z = loadings(raw)
        change = Z - current
        total = squared + np.einsum(
            "ni,ni->n", change, np.einsum("nij,nj->ni", products, change) - 2 * crossed
        )
        total += np.einsum("ni,nij,nj->n", Z, spread, Z)
        each = total / np.maximum(cells, 1)
        if model.noise == "common":
            return np.maximum(total.sum() / cells.sum(), np.minimum(floor, held))
        return np.where(observed, np.maximum(each, np.minimum(floor, held)), held)

    def loss(raw: Array) -> float:
        mean_squares = np.maximum(variances(raw), 1e-12 * floor)
        terms = (
            np.log(mean_squares)
            if "noise_std" in free
            else mean_squares / np.maximum(held, 1e-12 * floor)
        )
        return float((cells * terms).sum())

    for axis in np.eye(len(raw)) if "decay" in free else ():
        if on_grid:
            grid = np.linspace(-_REACH, _REACH, 101)
            step = grid[np.argmin([loss(raw + offset * axis) for offset in grid])]
        else:
            along = lambda offset, raw=raw, axis=axis: loss(raw + offset * axis)  # noqa: E731
            step = minimize_scalar(along, bounds=(-_REACH, _REACH), options={"xatol": 1e-9}).x
        if loss(raw + step * axis) < loss(raw):
            raw = raw + step * axis
    if "noise_std" in free:
        model.noise_std = np.sqrt(variances(raw))
    layer.raw.copy_(torch.from_numpy(raw).view(layer.raw.shape))
