"""What a result derives from its states follows a subclass's `measurement`, or is refused."""

import numpy as np
import pytest

import torchdns as td
from tests.oracles import close
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import as_sample

PANEL = td.demo_panel(30).select(maturities=[3, 12, 24, 60, 120])


class Bent(td.DynamicNelsonSiegel):
    def measurement(self, states):
        noise = states[..., 3:] if self.noise == "ar1" else 0
        return self.yields(states) + 0.05 * states[..., :1] ** 2 + noise


def started(kind=Bent, **options):
    model = kind(PANEL.maturities, **options)
    model.initialize(PANEL.yields)
    return as_it_is(model, as_sample(model, PANEL))


@pytest.mark.parametrize("options", [{}, {"noise": "ar1", "white_noise_std": 0.05}])
@pytest.mark.parametrize("kind", ["smoothed", "filtered", "one-step"])
def test_curves_are_the_measurement_without_noise(options, kind):
    result = started(**options)
    level, slope, curvature = result.factors(kind).to_numpy().T[..., None]
    x = result.snapshot.decay.item() * np.array([120, 3])
    mean = (1 - np.exp(-x)) / x
    expected = level + slope * mean + curvature * (mean - np.exp(-x)) + 0.05 * level**2
    close(result.curves(["10Y", 3], kind), expected)


def test_the_future_follows_it():
    result = started()
    forecast = result.forecast(3)
    close(result.forecast(3, maturities=["5Y", "3M"]), forecast[["5Y", "3M"]])
    close(result.zero_curve(3).rates, forecast.iloc[-1])
    paths = result.simulate(3, 20_000, seed=0).yields
    np.testing.assert_allclose(paths.mean(0), forecast, atol=0.02)
    assert abs(forecast.iloc[0] - PANEL.to_frame().iloc[-1]).max() < 0.5


@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.curves(["7Y"]),
        lambda result: result.forecast(maturities=["7Y"]),
        lambda result: result.term_premium(),
        lambda result: result.expected_short_rate(),
        lambda result: result.price(td.data.demo_bonds(5, 4)),
        lambda result: td.report.plot_loadings(result),
        lambda result: started(quotes="par").curves(),
    ],
)
def test_what_it_does_not_give_is_refused(ask):
    with pytest.raises(td.InputError, match="the measurement of Bent"):
        ask(started())


def test_risk_shows_nothing_of_the_linear_curve():
    result = started()
    with pytest.warns(td.FitWarning, match="no factor rates"):
        risk = result.risk({60: 1.0}, paths=1000)
    assert risk.factor_rates.empty
    assert risk.key_rates["5Y"] > 0
    plain = started(td.AdaptiveNelsonSiegel)
    close(result.stress_scenarios(last=120), plain.stress_scenarios(last=120))


def test_the_adaptive_model_makes_no_forecast_that_ignores_it():
    class Shifted(td.AdaptiveNelsonSiegel):
        def measurement(self, states, **inputs):
            return self.yields(states) + 1

    model = Shifted(PANEL.maturities, 1 / 12)
    for look_ahead in (model.forecast, model.simulate):
        with pytest.raises(td.InputError, match="the measurement of Shifted"):
            look_ahead(PANEL.yields, 2)
