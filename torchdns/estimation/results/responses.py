"""Impulse responses and forecast variance decompositions, at the matrices of the dates ahead.

For a nonlinear model those are the tangents at the expected state, so they hold for small shocks.
"""

import pandas as pd
import torch
from torch import Tensor

from torchdns.estimation.results.forecasts import held, origin
from torchdns.estimation.sample import Sample, factor_names
from torchdns.kalman import KalmanFilter, StateSpace
from torchdns.kalman.nonlinear import linearize
from torchdns.numerics.linalg import semidefinite_root
from torchdns.numerics.memory import require_memory


@torch.no_grad()
def impulse_responses(model: KalmanFilter, sample: Sample, horizon: int) -> pd.DataFrame:
    system, states, names = _state_responses(model, sample, horizon)
    others = [i for i, name in enumerate(sample.columns) if name not in names]
    both = torch.cat([states[:, : len(names)], system.at("design", -1)[others] @ states], 1)
    values = both[..., : len(names)].permute(2, 0, 1).flatten(0, 1).numpy(force=True)
    index = pd.MultiIndex.from_product([names, range(horizon + 1)], names=["shock", "horizon"])
    return pd.DataFrame(values, index, [*names, *(sample.columns[i] for i in others)])


@torch.no_grad()
def variance_decomposition(model: KalmanFilter, sample: Sample, horizon: int) -> pd.DataFrame:
    system, states, names = _state_responses(model, sample, horizon)
    variances = (system.at("design", -1) @ states[:-1]).square().cumsum(0)
    white = system.noise_covariance(slice(-1, None))[0].diagonal()
    noise = variances[..., len(names) :].sum(-1) + white
    parts = torch.cat([variances[..., : len(names)], noise.unsqueeze(-1)], -1)
    shares = (parts / parts.sum(-1, keepdim=True)).flatten(0, 1).numpy(force=True)
    index = pd.MultiIndex.from_product(
        [range(1, horizon + 1), sample.columns], names=["horizon", "series"]
    )
    return pd.DataFrame(shares, index, [*names, "noise"])


def _state_responses(
    model: KalmanFilter, sample: Sample, horizon: int
) -> tuple[StateSpace, Tensor, list[str]]:
    """`(horizon + 1, states, shocks)`: `Aʰ L`, for the shocks' Cholesky factor `L`."""
    system, rows, *_ = model._pose(*origin(model, sample, 2, held(sample)), 2)
    system = linearize(system, rows, model.backend)
    shape = horizon, system.states + system.series, system.states
    require_memory(f"the responses over {horizon:,} dates", shape, rows, 6)
    # The shock comes on the first date ahead, and is passed on as from there to the second.
    steps = [semidefinite_root(system.at("shock_cov", -2))]
    for _ in range(horizon):
        steps.append(system.at("transition", -1) @ steps[-1])
    return system, torch.stack(steps), factor_names(model, system.states)
