import numpy as np
import pytest

import torchdns as td

MONTHS = np.array([120, 6, 24, 24, 24, 60, 120, 240.0])


def loadings(decay):
    slope = -np.expm1(-decay * MONTHS) / (decay * MONTHS)
    return np.c_[np.ones(len(MONTHS)), slope, slope - np.exp(-decay * MONTHS)]


@pytest.mark.parametrize("decay", [0.04, None])
def test_each_bond_counts_once(decay):
    yields = loadings(0.04) @ [5, -2, 3] + np.random.default_rng(0).normal(0, 0.03, len(MONTHS))
    curve = td.fit_curve(MONTHS, yields, decay)
    factors, (error,), *_ = np.linalg.lstsq(loadings(curve.decay), yields)
    np.testing.assert_allclose(curve.factors, factors)
    np.testing.assert_allclose(curve.yields() + curve.residuals, yields)
    if decay is None:
        assert all(
            np.linalg.lstsq(loadings(curve.decay * k), yields)[1] > error for k in (0.99, 1.01)
        )


@pytest.mark.parametrize(("months", "decay"), [([6, 6, 60, 60], 0.05), ([6, 24, 60, 60], None)])
def test_repeats_add_no_rank(months, decay):
    with pytest.raises(td.InputError, match="full rank"):
        td.fit_curve(months, [1, 2, 3, 4], decay)
