"""Forecasts from every origin against a loop of single ones, and their law against quadrature."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import torchdns as td
from tests.examples import ALL, MONTHS, gradient, jiggle, started
from tests.networks import Volatility
from tests.oracles import close
from torchdns.kalman import Marginals, origins
from torchdns.numerics.soft_floor import SoftFloor
from torchdns.numerics.standard_laws import StudentT


class Remembering(td.AdaptiveNelsonSiegel):
    def derive_inputs(self, observations, inputs, memory):
        inputs, memory = super().derive_inputs(observations, inputs, memory)
        return {**inputs, "shock_scale": 1 + inputs["last_factors"][..., 1:2].square()}, memory


class Shifted(td.AdaptiveNelsonSiegel):
    def forecast(self, observations, horizon, **options):
        return super().forecast(observations + 0.1, horizon, **options)


class Lagged(td.DynamicNelsonSiegel):
    def system(self, shock_scale=None):
        return super().system(shock_scale=shock_scale.cumsum(-2).sqrt())


OTHERS = {
    "adaptive": lambda **k: td.AdaptiveNelsonSiegel(MONTHS, **k),
    "no floor": lambda **k: td.AdaptiveNelsonSiegel(MONTHS, lower_bound=None, **k),
    "neural": lambda **k: td.NeuralNelsonSiegel(MONTHS, **k),
    "network": lambda **k: td.with_network(td.AdaptiveNelsonSiegel(MONTHS, **k), Volatility(), 3),
    "by step": lambda **k: td.with_network(td.Vasicek(MONTHS, **k), Volatility(steps=2), 3),
    "par": lambda **k: td.DynamicNelsonSiegel(MONTHS, quotes="par", **k),
    "own inputs": lambda **k: Remembering(MONTHS, **k),
    "own system": lambda **k: Lagged(MONTHS, **k),
}


def problem(name, dates, **options):
    if name in ALL:
        return started(name, dates, **options)
    model, y = OTHERS[name](**options), started("dns", dates)[1]
    model.initialize(y)
    return jiggle(model), y, {}


def held(inputs, origin, horizon):
    rows = [*range(origin + 1), *[origin] * horizon]
    return {name: values[..., rows, :] for name, values in inputs.items()}


@pytest.mark.parametrize("name", [*ALL, *OTHERS])
@settings(max_examples=2)
@given(st.integers(0, 999))
def test_each_row_is_the_forecast_from_there_and_reads_no_later_one(name, seed):
    rng = np.random.default_rng([seed, len(name)])
    model, y, inputs = problem(name, 17, backend=rng.choice(["fused", "scan", "reference"]))
    y = torch.stack([y, y - 4]) if rng.random() < 0.5 else y.clone()
    y[..., 14, :] = torch.nan
    if name == "own system" or rng.random() < 0.5:
        inputs["shock_scale"] = torch.tensor(rng.uniform(0.5, 2, (17, 1)))
    steps = rng.permutation(5)[:2] + 1
    law = model.forecast_each(y, steps, first_origin=13, **inputs)
    singles = [model.forecast(y[..., : t + 1, :], 5, **held(inputs, t, 5)) for t in range(13, 17)]
    for moment in ("mean", "std"):
        expected = torch.stack([getattr(one, moment)[..., steps - 1, :] for one in singles], -3)
        close(getattr(law, moment), expected, 1e-7)
    expected = torch.stack([(one.mean * one.std)[..., steps - 1, :] for one in singles])
    close(gradient(model, law.mean * law.std), gradient(model, expected), 1e-6)

    spoiled = y.clone()
    spoiled[..., 16, :] += 1
    later = {key: torch.cat([rows[:16], 2 * rows[16:]]) for key, rows in inputs.items()}
    other = model.forecast_each(spoiled, steps, first_origin=13, **later)
    close(other.quantile(0.1)[..., :3, :, :], law.quantile(0.1)[..., :3, :, :], 1e-8)
    assert not other.mean.allclose(law.mean)


@pytest.mark.parametrize("name", ["dns", "adaptive", "neural", "network", "own inputs"])
def test_a_state_and_small_batches_of_origins_change_nothing(name, monkeypatch):
    model, y, _ = problem(name, 22)
    whole = model.forecast_each(y, 2)
    monkeypatch.setattr(origins, "_DATES_AT_ONCE", 6)
    late = model.forecast_each(y[15:], [1, 2], state=model(y[:15]).state)
    close(late.mean, whole.mean[15:])
    close(late.std, whole.std[15:])


@pytest.mark.parametrize("kind", [td.DynamicNelsonSiegel, td.AdaptiveNelsonSiegel])
def test_a_batch_of_parameters_has_a_law_for_each(kind):
    many, one, y = jiggle(kind(MONTHS, batch_shape=(2,))), kind(MONTHS), started("dns", 16)[1]
    for raw, raws in zip(one.parameters(), many.parameters(), strict=True):
        raw.data = raws.data[1]
    close(many.forecast_each(y, 3).std[1, 12:], one.forecast_each(y, 3).std[12:])


@pytest.mark.parametrize("kind", [td.AdaptiveNelsonSiegel, Remembering, Shifted])
def test_too_few_dates_give_nan_and_finite_gradients(kind):
    model, y = kind(MONTHS), started("dns", 16, gaps=0)[1].clone()
    y[14, 2] = torch.nan
    law, later = model.forecast_each(y, [1, 2]), td.outcomes(y, [1, 2])
    assert law.mean[:11].isnan().all() and law.quantile(0.9)[:11].isnan().all()
    close(law.mean[11], model.forecast(y[:12], 2).mean)
    scores = law.crps(later) - law.log_score(later) + law.cdf(later)
    assert scores.isnan().equal(later.isnan() | law.std.isnan())
    assert gradient(model, scores.nanmean()).isfinite().all()


def test_inputs_can_be_given_by_origin_and_step():
    model, y, _ = started("dns", 9)
    now, ahead = torch.ones(9, 1), 1 + torch.arange(27.0).view(9, 3, 1) / 9
    law = model.forecast_each(y, [3], shock_scale=now, ahead={"shock_scale": ahead})
    single = model.forecast(y[:5], 3, shock_scale=torch.cat([now[:5], ahead[4]]))
    close(law.std[4], single.std[2:])
    with pytest.raises(td.InputError, match=r"must have shape \(..., 9, 2, 1\)"):
        model.forecast_each(y, 2, shock_scale=now, ahead={"shock_scale": ahead})


@pytest.mark.filterwarnings("ignore:the largest root")
def test_bonds_are_forecast_at_the_models_maturities():
    bonds = td.data.demo_bonds(8)
    model = td.DynamicNelsonSiegel([12, 60, 120], noise="common")
    model.initialize(bonds.yields, **bonds.inputs)
    law = model.forecast_each(bonds.yields, 2, **bonds.inputs)
    close(law.mean[5], td.fit(model, bonds[:6], None).forecast(2).to_numpy(), 1e-7)


@pytest.mark.parametrize("name", ["dns", "adaptive", "network", "neural"])
def test_nothing_waits_for_the_host(name):
    model, y, _ = problem(name, 14, backend="scan")
    model, y = model.to("meta"), y.to("meta")
    law, later = model.forecast_each(y, [1, 3]), td.outcomes(y, [1, 3])
    (law.crps(later) + law.log_score(later) + law.quantile(0.1) + law.std).nanmean().backward()
    assert all(raw.grad.is_meta for raw in model.parameters())


def test_outcomes_are_the_later_rows():
    y = torch.arange(8.0).view(4, 2)
    expected = [[[4, 5], [2, 3]], [[6, 7], [4, 5]], [[np.nan] * 2, [6, 7]], [[np.nan] * 2] * 2]
    np.testing.assert_array_equal(td.outcomes(y, [2, 1]), expected)
    assert td.outcomes(y, 9)[:, 3:].isnan().all()
    for horizons in ([], 0, [1.5], ["1Y"]):
        with pytest.raises(td.InputError, match="horizon"):
            td.outcomes(y, horizons)


def number(value):
    return torch.tensor([value], dtype=torch.float64)


def by_quadrature(cdf, outcome):
    below = integrate.quad(lambda x: cdf(x) ** 2, -np.inf, outcome, epsabs=1e-12)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, outcome, np.inf, epsabs=1e-12)[0]


@pytest.mark.parametrize("outcome", [-4.0, 0.3, 1.1])
@pytest.mark.parametrize(
    ("means", "stds", "freedom"),
    [
        ([0.4], [0.7], None),
        ([0.4], [0.7], 5),
        ([0.4], [0.7], 4),
        ([-1, 0, 2, 3], [1, 2, 1, 3], None),
    ],
)
def test_the_laws_are_scipys(means, stds, freedom, outcome):
    tensors = [torch.tensor(part).double()[:, None].requires_grad_() for part in (means, stds)]
    means, stds = (part.detach().numpy()[:, 0] for part in tensors)
    each = stats.t(freedom, means, stds * (1 - 2 / freedom) ** 0.5) if freedom else None
    each, law, y = each or stats.norm(means, stds), Marginals(*tensors, freedom), number(outcome)
    close(law.crps(y), [by_quadrature(lambda x: each.cdf(x).mean(), outcome)], 1e-8)
    close(law.log_score(y), [np.log(each.pdf(outcome).mean())])
    close(law.cdf(y), [each.cdf(outcome).mean()])
    close(law.cdf(law.quantile([0.01, 0.5, 0.8])), [[0.01], [0.5], [0.8]])

    def scores(*moments):
        return Marginals(*moments, freedom).crps(y)

    assert torch.autograd.gradcheck(lambda *x: Marginals(*x, freedom).quantile(0.3), tensors)
    assert torch.autograd.gradcheck(scores, tensors)
    assert torch.autograd.gradgradcheck(scores, tensors)


@pytest.mark.parametrize("freedom", [3, 4, 5, 8])
def test_the_t_keeps_its_digits_far_out(freedom):
    levels = torch.tensor([1e-30, 1e-12, 1e-4, 0.02, 0.3, 0.6, 0.999], dtype=torch.float64)
    z = StudentT(freedom).icdf(levels)
    np.testing.assert_allclose(stats.t.cdf(z / (1 - 2 / freedom) ** 0.5, freedom), levels, 1e-9)
    np.testing.assert_allclose(StudentT(freedom).cdf(z), levels, 1e-9)
    assert StudentT(freedom).icdf(torch.tensor([0.0, 1])).tolist() == [-np.inf, np.inf]


def test_the_floored_crps_is_within_half_a_percent_of_quadrature():
    rng, count = np.random.default_rng(0), 600
    room, std = 10 ** rng.uniform(-3, 1, count), 10 ** rng.uniform(-2, 0.7, count)
    mean = std * rng.normal(0, 1, count)
    floor = SoftFloor(torch.zeros(count).double(), torch.tensor(-room))
    law = Marginals(torch.tensor(mean)[None], torch.tensor(std)[None], 5, floor)
    y = floor(torch.tensor(mean + std * rng.standard_t(2, count)))
    levels = (np.arange(4000)[:, None] + 0.5) / 4000
    errors = y - floor(torch.tensor(mean + std * 0.6**0.5 * stats.t.ppf(levels, 5)))
    expected = 2 * (errors * (torch.tensor(levels) - (errors < 0).double())).mean(0)
    assert (law.crps(y) / expected - 1).abs().max() < 0.005


@pytest.mark.parametrize("freedom", [None, 5])
def test_the_crps_has_two_derivatives_by_everything_and_none_at_a_gap(freedom, monkeypatch):
    monkeypatch.setattr("torchdns.numerics.cellwise._CELLS_AT_ONCE", 2)
    values = [[0.1, -0.4, 0.3], [0.5, 0.9, 0.7], [-0.6, np.nan, 0.8], [0.2, 0.0, 0.1]]
    tensors = [torch.tensor(row, dtype=torch.float64, requires_grad=True) for row in values]

    def score(means, stds, y, start):
        floor = SoftFloor(start, start - 0.5) if freedom else None
        return Marginals(means[None], stds[None], freedom, floor).crps(y).square().nansum()

    assert torch.autograd.gradcheck(score, tensors)
    slopes = torch.autograd.grad(score(*tensors), tensors[:3])
    assert all(slope[1] == 0 and slope[0] != 0 for slope in slopes)
    tensors[2] = tensors[2].detach().nan_to_num().requires_grad_()
    assert torch.autograd.gradgradcheck(score, tensors)


@pytest.mark.parametrize("name", ["adaptive", "no floor"])
def test_the_adaptive_distribution_has_each_series_quantiles(name):
    model, y, _ = problem(name, 20)
    law = model.forecast(y - 4, 24).distribution
    low = law.icdf(torch.tensor(0.1))
    close(low, model.forecast_each(y - 4, 24).quantile(0.1)[-1], 1e-6)
    close(law.cdf(low), torch.full_like(low, 0.1), 1e-6)
    torch.manual_seed(0)
    assert abs((law.sample((4000,)) < low).double().mean() - 0.1) < 0.01
