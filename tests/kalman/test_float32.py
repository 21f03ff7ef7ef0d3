"""A diffuse start in float32, where the first date's update cancels every digit."""

import numpy as np
import pytest
import torch

import torchdns as td
from tests.examples import gradient

MONTHS = [3, 12, 24, 60, 120, 360]


def answers(model, yields):
    smoothed = model.smooth(yields)
    total = smoothed.log_likelihood + smoothed.means.square().sum() + smoothed.covariances.sum()
    return smoothed.means, gradient(model, total)


@pytest.mark.parametrize("backend", ["fused", "scan", "reference"])
@pytest.mark.parametrize("seed", range(6))
def test_smoothing_a_random_walk_level_agrees_with_float64(backend, seed):
    rng = np.random.default_rng(seed)
    yields = td.demo_panel(12, seed=seed).select(maturities=MONTHS).yields.numpy().copy()
    yields[rng.random(yields.shape) < 0.2 * (seed % 3)] = np.nan
    yields[: seed // 4] = np.nan
    noise = ["diagonal", "ar1"][seed % 2]
    model = td.DynamicNelsonSiegel(MONTHS, level="random-walk", noise=noise, backend=backend)
    model.noise_std = 10 ** rng.uniform(-2.3, -1.3, len(MONTHS))
    single = answers(model.float(), yields)
    for found, expected in zip(single, answers(model.double(), yields), strict=True):
        assert found.dtype == torch.float32
        assert (found - expected).norm() < 1e-3 * expected.norm()
