import numpy as np
import pytest
import torch

import torchdns as td
from tests.examples import started
from tests.oracles import close
from torchdns.curves import afns_adjustment, decay_for_hump, nelson_siegel_loadings


def vasicek(speed, **values):
    model = td.Vasicek([120])
    model.mean_reversion, model.mean, model.volatility = speed, 3.0, 1.0
    model.assign_unless_frozen(**values)
    return model


@pytest.mark.parametrize(
    ("speed", "price"), [(1e-7, 0.6167242683325149), (1e-8, 0.6167242197654975)]
)
def test_vasicek_prices_near_zero_speed(speed, price):
    close(vasicek(speed).discount_factors([5.0]), [price], 1e-14)


@pytest.mark.parametrize("kappa", [0.05, 0.7, 10.0])
def test_vasicek_equals_its_closed_form(kappa):
    years, theta, sigma, risk = np.array([0.25, 5, 50]), 0.03, 0.01, -0.3
    B = -np.expm1(-kappa * years) / kappa
    gamma = kappa**2 * (theta - sigma * risk / kappa) - sigma**2 / 2
    A = gamma * (B - years) / kappa**2 - sigma**2 * B**2 / (4 * kappa)
    close(
        vasicek(kappa, price_of_risk=risk).yields([5.0], 12 * years),
        100 * (0.05 * B - A) / years,
        1e-11,
    )


def test_the_gradient_is_continuous_at_zero_speed():
    slopes = []
    for speed in (1e-12, 1e-8, 1e-6):
        model = vasicek(speed)
        (slope,) = torch.autograd.grad(model.yields([5.0]), model.constrained["mean_reversion"].raw)
        slopes.append(slope / speed)
    close(torch.stack(slopes), slopes[0], 1e-5)


def test_the_arbitrage_free_adjustment():
    root = 100 * torch.tensor(
        [[0.005, 0, 0], [-0.002, 0.01, 0], [0.003, -0.001, 0.025]], dtype=torch.float64
    )
    months, decay = (
        torch.tensor([3.0, 12, 120, 360]).double(),
        torch.tensor(0.6 / 12, dtype=torch.float64),
    )
    expected = [1.0517326688e-6, 1.5916530996e-5, 1.0070642734e-3, 4.7103202583e-3]
    np.testing.assert_allclose(
        afns_adjustment(months, decay, root @ root.T) / 100, expected, rtol=1e-10
    )


def test_loadings_peak_where_they_should_and_have_a_limit_at_zero():
    assert decay_for_hump(30) == pytest.approx(0.05978, abs=5e-6)
    months = torch.linspace(29, 30, 1001, dtype=torch.float64)
    assert months[nelson_siegel_loadings(months, 0.0609)[:, 2].argmax()] == pytest.approx(
        29.45, abs=0.005
    )
    close(nelson_siegel_loadings([0, 1e-9], 0.06), [[1, 1, 0]] * 2, 1e-10)


def test_nelson_siegel_forwards_and_discount_factors():
    model, months = td.DynamicNelsonSiegel([3, 12, 60]), np.array([0, 1e-3, 7, 240])
    u, factors = 0.0609 * months, [[5.0, -2, 1.5]]
    close(model.forwards(factors, months), [5 - 2 * np.exp(-u) + 1.5 * u * np.exp(-u)], 1e-11)
    close(model.short_rate(factors), [3.0])
    close(model.discount_factors([4.0, 0, 0], [0, 24]), [1, np.exp(-0.08)], 1e-14)


@pytest.mark.parametrize("name", ["svensson", "afns", "correlated-vasicek", "yields-macro"])
def test_forwards_are_the_slope_of_log_prices(name):
    model, y, inputs = started(name)
    states, months = model(y, **inputs).means, np.array([6.0, 100])
    above, below = (model.discount_factors(states, months + step).log() for step in (1e-3, -1e-3))
    close(model.forwards(states, months), -1200 * (above - below) / 2e-3, 1e-7)


@pytest.mark.parametrize(
    ("maturities", "message"),
    [
        ([3, -0.1, 12], "not negative"),
        ([3, 12, 12, 60], "1Y is repeated"),
        ([3, 12], "full rank"),
        (np.ones((5, 3)), "swapped"),
        ([3, np.nan, 12], "finite"),
    ],
)
def test_impossible_maturities_are_named(maturities, message):
    with pytest.raises(td.InputError, match=message):
        td.DynamicNelsonSiegel(maturities)
