"""Data that a nonlinear measurement cannot reach, as after a cut through the lower bound."""

import pickle

import pytest
import torch

import torchdns as td
from tests.examples import MONTHS
from tests.models.test_nonlinear_curves import near_the_bound
from tests.oracles import close
from torchdns.errors import FilterError

CUT = 16
backends = pytest.mark.parametrize("backend", ["fused", "scan", "reference"])


def after_a_cut(noise, depth=0.5, **options):
    model, y = near_the_bound(CUT + 2, **options)
    model.noise_std = [0.05, 0.05, noise, 0.05, 0.05, 0.05]
    y[CUT:, :3] = -0.2 - depth
    return model.requires_grad_(False), y


@backends
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_cut_without_noise_is_refused_with_its_row_and_the_bound(backend, noise):
    model, y = after_a_cut(noise, backend=backend)
    model.max_passes = 40
    with pytest.raises(FilterError, match=r"row 16: .* 2Y, down to -0.7%.* -0.2%") as caught:
        model(y)
    assert pickle.loads(pickle.dumps(caught.value)).row == CUT


def test_every_call_refuses_and_a_batch_loses_one_member():
    model, y = after_a_cut(0)
    for call in (model.smooth, lambda y: model.forecast(y, 1), lambda y: model.simulate(y, 1, 2)):
        with pytest.raises(FilterError, match="row 16"):
            call(y)
    before = y.clone()
    before[CUT:] = torch.nan
    with pytest.warns(td.FitWarning, match="NaN.*row 16"):
        both = model.log_prob(torch.stack([before, y]))
    close(both[0], model.log_prob(y[:CUT]))
    assert both[1].isnan()


@pytest.mark.parametrize("iterated", [True, False])
@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3, 0.01])
def test_states_are_plausible_or_refused(noise, iterated):
    model, y = after_a_cut(noise, 1.0, iterated=iterated)
    try:
        means = model(torch.cat([y, y[-1:].expand(10, -1)])).means
    except FilterError as error:
        assert error.row >= CUT
    else:
        assert means.abs().max() < 50


def test_a_cut_that_noise_explains_is_filtered_and_noted():
    model, y = after_a_cut(0.1)
    close(model.forecast(y, 1).mean[0, 0], -0.2, 1e-3)
    assert any("down to -0.7%" in note and "-0.2%" in note for note in model.concerns_with(y))


class Saturating(td.KalmanFilter):
    """Three states, each seen through a function of it."""

    def __init__(self, function, noise, backend):
        super().__init__(backend)
        self.function, self.noise = function, noise

    def system(self):
        one = torch.eye(3, dtype=torch.float64)
        return td.StateSpace(
            transition=0.9 * one,
            shock_cov=0.1 * one,
            design=one,
            noise_var=self.noise**2 * one.diag(),
        )

    def measurement(self, states):
        return self.function(states)


@backends
@pytest.mark.parametrize("function", [torch.tanh, torch.nn.functional.softsign, torch.exp])
def test_a_measurement_of_ones_own_is_refused_beyond_its_range(function, backend):
    y = torch.tensor([[0.3], [0.5], [0.4], [-1.5], [0.2]], dtype=torch.float64)
    with pytest.raises(FilterError, match=r"row 3: .* beyond what the measurement can reach"):
        Saturating(function, 0.0, backend)(y.expand(-1, 3))


@backends
def test_states_far_from_a_poor_first_guess_are_kept(backend):
    y = torch.tensor([[4.0], [4.5], [5.0]], dtype=torch.float64).expand(-1, 3)
    close(Saturating(torch.asinh, 0.0, backend)(y).means, y.sinh(), 1e-7)


def test_a_scenario_under_the_bound_is_named():
    model, y = after_a_cut(0)
    for column, telling in ((0, pytest.warns(td.FitWarning)), (2, pytest.raises(td.InputError))):
        given = torch.full((2, 6), torch.nan)
        given[1, column] = -1
        with telling as told:
            model.forecast(y[:CUT], 2, given=given)
        said = str(told.value if column else told[0].message)
        assert "scenario goes down to -1%, under the lower bound of -0.2%" in said


def test_a_bound_above_every_yield_is_refused():
    with pytest.raises(td.InputError, match="bound of 20% lies above every yield"):
        td.fit(td.ShadowRateNelsonSiegel(MONTHS, lower_bound=20), near_the_bound()[1])
