import numpy as np
import pandas as pd
import pytest
import torch

import torchdns as td
from tests.examples import ALL, Fixed, gradient, started
from tests.oracles import BACKENDS, Dense, by_date, close, random_problem


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_forecast_equals_filtering_empty_rows(backend):
    model, y, _ = started("dns", backend=backend)
    y[-1] += 3
    forecast, out = model.forecast(y, 2), model(torch.cat([y, torch.full((2, 6), np.nan)]))
    close(forecast.mean, out.predictions[-2:])
    close(forecast.state_mean[0], model.mean + model.transition @ (model(y).means[-1] - model.mean))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("scenario", [False, True])
def test_forecasts_and_scenarios_match_a_dense_gaussian(backend, correlated, scenario):
    system, y = random_problem(
        0, 2, 2, dates=8, correlated=correlated, varying=["design", "state_intercept"]
    )
    future = torch.full((3, 2), np.nan, dtype=torch.float64)
    if scenario:
        future[1, 0] = 2.0
    law = Fixed(system, backend).forecast(y[:5], 3, given=future if scenario else None)
    dense = Dense(by_date(system, 8), torch.cat([y[:5], future]))
    _, mean, cov = dense.given(8)
    for step in range(3):
        row, state = dense.row(5 + step), dense.state(5 + step)
        close(law.mean[step], mean[row])
        close(law.covariance[step], cov[row, row])
        close(law.state_covariance[step], cov[state, state])


def per_date_inputs(dates):
    rng = torch.Generator().manual_seed(0)

    def draw(width):
        return torch.rand(dates, width, generator=rng, dtype=torch.float64)

    return {
        "mean_shift": draw(3),
        "yield_shift": 0.1 * draw(6),
        "shock_scale": 0.5 + draw(3),
        "noise_scale": 0.5 + draw(1),
        "decay": 0.04 + 0.02 * draw(1),
    }


def in_pieces(model, y, inputs, edges):
    outputs, state = [], None
    for start, stop in zip([0, *edges], [*edges, None], strict=True):
        own = {name: rows[start:stop] for name, rows in inputs.items()}
        outputs.append(model(y[start:stop], state=state, **own))
        state = outputs[-1].state
    return outputs


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "fused") for name in ALL), ("ar1", "scan"), ("ar1", "reference")]
)
def test_filtering_in_pieces_equals_filtering_the_whole(name, backend):
    model, y, inputs = started(name, dates=30, backend=backend)
    if name in ("dns", "ar1", "full-noise", "afns", "covariates"):
        inputs |= per_date_inputs(30)
        model.freeze("decay")
    whole, pieces = model(y, **inputs), in_pieces(model, y, inputs, [1, 17, 18])
    total = sum(piece.log_likelihood for piece in pieces)
    close(total, whole.log_likelihood)
    close(torch.cat([piece.means for piece in pieces]), whole.means)
    close(torch.cat([piece.predictions for piece in pieces]), whole.predictions)
    close(gradient(model, total), gradient(model, whole.log_likelihood), 1e-6)


def test_a_state_alone_forecasts_and_smooths_onward():
    model, y, _ = started("ar1")
    state = model(y[:40]).state
    close(model.forecast(None, 3, state=state).covariance, model.forecast(y[:40], 3).covariance)
    close(model.smooth(y[40:], state=state.detach()).means, model.smooth(y).means[40:])
    close(model.log_prob(y[40:], state=state), model.log_prob(y) - model.log_prob(y[:40]))


def test_filtered_factors_are_causal():
    model, y, _ = started("dns", gaps=0)
    y.requires_grad_()
    (slopes,) = torch.autograd.grad(model(y).means[20].sum(), y)
    assert slopes[20].abs().min() > 0
    assert not slopes[21:].any()


@pytest.mark.parametrize("noise", ["dns", "ar1", "full-noise"])
def test_gradients_reach_the_inputs_on_every_back_end(noise):
    model, y, _ = started(noise, dates=25)
    inputs = {name: rows.requires_grad_() for name, rows in per_date_inputs(25).items()}
    slopes = []
    for model.backend in BACKENDS:
        slopes.append(
            torch.cat(torch.autograd.grad(model.log_prob(y, **inputs), list(inputs.values())), 1)
        )
    assert slopes[0][1:].abs().amax(0).min() > 0
    close(slopes[1], slopes[0], 1e-7)
    close(slopes[2], slopes[0], 1e-7)


def test_constant_inputs_equal_changed_parameters():
    model, y, _ = started("dns")
    ones = torch.ones(len(y), 1, dtype=torch.float64)
    given = model.log_prob(y, mean_shift=2 * ones, noise_scale=3 * ones, decay=0.07 * ones[:, 0])
    shifted = model.log_prob(y + 1, yield_shift=ones), model.log_prob(y)
    wider = model(y, shock_scale=2 * ones)
    close(*shifted)
    A, P = model.transition, wider.covariances[0]
    close(wider.predicted_covariances[1], A @ P @ A.T + 4 * model.shock_cov)
    model.mean, model.noise_std, model.decay = model.mean + 2, 3 * model.noise_std, 0.07
    close(given, model.log_prob(y))


def test_lists_arrays_and_frames_are_accepted_and_left_alone():
    model, y, _ = started("dns")
    array = y.numpy().copy()
    for data in (
        array,
        array.tolist(),
        pd.DataFrame(array),
        np.ma.masked_invalid(array),
        np.asfortranarray(array),
    ):
        close(model.log_prob(data), model.log_prob(y), 1e-14)
    np.testing.assert_array_equal(array, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, y: m(y[:, :4]), r"observes 6 series.*got \(60, 4\)"),
        (lambda m, y: m(y[0]), r"shape \(..., dates, series\)"),
        (lambda m, y: m(y[:0]), "at least one date"),
        (lambda m, y: m([["a"]]), "only numbers"),
        (lambda m, y: m(td.demo_panel(5)), "pass panel.yields"),
        (lambda m, y: m.forecast(y, 0), "horizon must be a whole number"),
        (lambda m, y: m(y, mean_shift=torch.ones(59, 3)), "a row per date"),
        (lambda m, y: m(y, mean_shift=torch.ones(60, 2)), "1 or 3 columns"),
        (lambda m, y: m(y, mean_shift=y[:, :3]), "missing or infinite in row"),
        (lambda m, y: m(y, drift=torch.ones(60, 1)), "'drift' is not known"),
        (lambda m, y: m(y, decay=-torch.ones(60)), "decay must be positive"),
        (lambda m, y: m.forecast(y, 2, decay=torch.ones(60)), "2 for the future"),
        (lambda m, y: m(y, state=m(y).state, decay=torch.ones(60)), "filtered with the inputs"),
        (lambda m, y: m(y.expand(2, -1, -1), decay=torch.ones(3, 60, 1)), "do not broadcast"),
        (lambda m, y: m(y, state=m(y)), "an output's .state"),
        (lambda m, y: m.log_prob(y[None][:0]), "empty"),
        (lambda m, y: m.forecast(y[:, :4], 1, given=y[:1]), "observes 6 series"),
        (lambda m, y: m.yields(y[:, :3], yield_shift=y), "'yield_shift' is not known"),
        (lambda m, y: m.freeze("lambda"), "'lambda' is not known"),
        (lambda m, y: td.DynamicNelsonSiegel([3, 6, 9], backend="fast"), "backend='fast'"),
    ],
)
def test_bad_calls_are_named(call, message):
    model, y, _ = started("dns")
    with pytest.raises(td.InputError, match=message):
        call(model, y)


def test_a_system_checks_its_fields():
    system, y = random_problem(0)
    with pytest.raises(td.InputError, match=r"noise_var must have shape \(..., 4\)"):
        system.replace(noise_var=torch.ones(3).double())
    with pytest.raises(td.InputError, match="no stationary start"):
        system.replace(transition=torch.eye(3).double(), initial_cov=None)
    with pytest.raises(td.InputError, match="design covers 2 dates"):
        Fixed(system.replace(design=system.design.expand(2, 4, 3), time_varying=["design"]))(y)


def test_an_axis_as_long_as_the_dates_is_a_batch_unless_stated():
    system, y = random_problem(0)
    stacked = system.replace(design=system.design.expand(len(y), 4, 3))
    assert Fixed(stacked).log_prob(y).shape == (len(y),)


def test_a_frames_labels_are_not_ignored(small_panel):
    model, frame = started("dns")[0], small_panel.to_frame()
    with pytest.raises(td.InputError, match="must ascend"):
        model.log_prob(frame.iloc[::-1])
    with pytest.raises(td.InputError, match="in the order 3M 1Y"):
        model.log_prob(frame.iloc[:, ::-1])


def test_a_scenarios_errors_have_gradients():
    model, y, _ = started("dns")
    given = torch.full((3, 6), np.nan)
    given[2, 0] = 2.0
    law = model.forecast(y, 3, given=given)
    assert gradient(model, law.std + law.mean).isfinite().all()
    with pytest.raises(td.InputError, match="no density"):
        law.distribution.sample()


def test_a_state_can_be_stored(tmp_path):
    model, y, _ = started("dns")
    torch.save(vars(model(y[:50]).state.detach()), tmp_path / "state.pt")
    state = td.kalman.FilterState(**torch.load(tmp_path / "state.pt", weights_only=True))
    close(model(y[50:], state=state).means, model(y).means[50:])
