import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdns as td
from tests.examples import ALL, MONTHS, jiggle, panel_for, started

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
WHITE = ["dns", "diagonal", "random-walk", "svensson", "covariates", "yields-macro", "full-noise"]


@settings(max_examples=40)
@given(
    name=st.sampled_from(WHITE),
    dates=st.integers(25, 60),
    gaps=st.sampled_from([0, 0.1, 0.25]),
    accelerate=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_em_never_lowers_the_likelihood(name, dates, gaps, accelerate, seed):
    model = jiggle(started(name, dates, gaps)[0], 0.5, seed)
    options = {
        "accelerate": accelerate or name == "full-noise",
        "warm_start": True,
        "max_iterations": 6,
    }
    result = td.fit(model, panel_for(name, dates, gaps), "em", **options)
    assert np.diff(result.trace).min() > -1e-7
    assert result.trace.iloc[-1] == pytest.approx(result.log_likelihood)
    assert result.log_likelihood > result.trace.iloc[0]


@pytest.mark.parametrize("name", WHITE[:-1])
def test_the_peak_is_a_fixed_point_and_em_finds_it(name):
    panel = panel_for(name, 150)
    if name == "svensson":
        # The demo panel has no fourth factor, and EM only crawls toward a zero shock variance.
        truth = ALL[name]()
        truth.shock_cov, truth.noise_std = np.eye(4), 0.03
        panel = truth.simulate(None, 150, 1, seed=0).yields[0]
    best = td.fit(ALL[name](), panel, starts=1)
    climbed = td.fit(ALL[name](), panel, "em")
    assert climbed.converged
    assert climbed.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
    stayed = td.fit(best.model, panel, "em", accelerate=False, warm_start=True, max_iterations=3)
    assert np.ptp(stayed.trace) < 1e-5


def test_plain_em_converges_where_no_variance_vanishes():
    truth = td.DynamicNelsonSiegel(MONTHS)
    truth.noise_std = 0.3
    y = truth.simulate(None, 200, 1, seed=0).yields[0].detach()
    plain = td.fit(td.DynamicNelsonSiegel(MONTHS), y, "em", accelerate=False, tolerance=1e-5)
    best = td.fit(td.DynamicNelsonSiegel(MONTHS), y, starts=1)
    assert plain.log_likelihood == pytest.approx(best.log_likelihood, abs=0.01)


def test_plug_in_em_can_fall_and_does_not_claim_a_peak(small_panel):
    result = td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, "em", plug_in=True)
    assert np.diff(result.trace).min() < -0.01
    assert not result.converged
