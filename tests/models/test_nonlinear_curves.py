"""Par quotes and the lower bound, from the curve up to a fit and its forecasts."""

import numpy as np
import pytest
import QuantLib as ql
import torch
from scipy.integrate import quad
from scipy.special import erf

import torchdns as td
from tests.examples import ALL, MONTHS, gradient, jiggle, panel_for, started
from tests.extended import bounded_forward, extended_filter, nelson_siegel, par_yield
from tests.kalman.test_devices import Remote, remote
from tests.oracles import close
from torchdns.cli.main import main
from torchdns.curves.shadow import averaging_rule, shadow_forwards
from torchdns.kalman.nonlinear.bend import Bend, call_with

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
FACTORS = np.array([5.0, -3.0, 2.0])


def near_the_bound(dates=24, **options):
    """A shadow-rate model, and data of its own with gaps, on both sides of the bound."""
    model = td.ShadowRateNelsonSiegel(MONTHS, lower_bound=-0.2, **options)
    model.mean, model.noise_std = [2.5, -2.9, -1.0], 0.05
    model.diffusion_cov = [[0.4, -0.3, 0.1], [-0.3, 0.9, 0.0], [0.1, 0.0, 2.0]]
    model.mean_reversion = np.diag([0.5, 1.0, 1.5])
    y = model.simulate(None, dates, 1, seed=1).yields[0].detach()
    y[3], y[5:9, 1] = torch.nan, torch.nan
    return model, y


# Par yields.


@pytest.mark.parametrize("coupons", [1, 2, 4])
def test_par_yields_are_quantlibs(coupons):
    model, months = td.DynamicNelsonSiegel(MONTHS), [1, 3, 6, 9, 12, 20, 60, 121, 360]
    today, days = ql.Date(15, 1, 2020), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    grid = np.arange(1, 361)
    discounts = np.exp(-nelson_siegel(FACTORS, grid, 0.0609) * grid / 1200)
    dates = [today + ql.Period(month, ql.Months) for month in range(361)]
    curve = ql.DiscountCurve(dates, [1.0, *discounts], days)
    expected = []
    for month in months:
        rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False
        schedule = ql.Schedule(today, dates[month], ql.Period(12 // coupons, ql.Months), *rules)
        bond = ql.FixedRateBond(0, 100.0, schedule, [0.05], days)
        par = ql.BondPrice(100.0, ql.BondPrice.Clean)
        expected.append(100 * ql.BondFunctions.atmRate(bond, curve, today, par))
    close(model.par_yields(FACTORS, months, coupons=coupons), expected, 1e-12)
    close(model.par_yields(FACTORS, [0]), [2.0])


@pytest.mark.parametrize("name", [*ALL, "adaptive", "shadow"])
def test_any_models_par_bond_is_worth_par(name):
    kinds = {"adaptive": td.AdaptiveNelsonSiegel, "shadow": td.ShadowRateNelsonSiegel}
    model = kinds[name](MONTHS) if name in kinds else jiggle(ALL[name]())
    factors = torch.linspace(3, -4, 2 * len(model.factor_names)).view(2, -1)
    discounts = model.discount_factors(factors, np.arange(6, 121, 6))
    coupon = model.par_yields(factors, [120])[:, 0] / 200
    close(coupon * discounts.sum(-1) + discounts[:, -1], [1, 1], 1e-12)


@pytest.mark.parametrize(
    ("backend", "iterated", "noise"),
    [
        ("fused", True, "diagonal"),
        ("fused", False, "full"),
        ("fused", True, "ar1"),
        ("scan", True, "diagonal"),
        ("reference", False, "diagonal"),
    ],
)
def test_par_quotes_get_the_textbook_filter(backend, iterated, noise):
    options = {"quotes": "par", "coupons": 1, "iterated": iterated, "noise": noise}
    model, y, _ = started("dns", dates=12, backend=backend, **options)
    decay = model.decay.item()

    def measure(x, t):
        par = [par_yield(lambda at: nelson_siegel(x, at, decay), months, 1) for months in MONTHS]
        return np.array(par) + (x[3:] if noise == "ar1" else 0)

    densities, means, _ = extended_filter(model.system(), measure, y, iterated)
    close(model.log_prob(y), densities.sum(), 1e-8)
    close(model(y).means, means, 1e-8)


@pytest.mark.parametrize("name", ALL)
def test_every_model_takes_par_quotes_in_batches(name):
    model, y, inputs = started(name, dates=14, quotes="par", backend="scan", batch_shape=[2])
    single = ALL[name](quotes="par", backend="scan")
    with torch.no_grad():
        for own, both in zip(single.parameters(), model.parameters(), strict=True):
            own.copy_(both[1])
        output = single(y, **inputs)
        close(model.log_prob(y, **inputs)[1], output.log_likelihood)
    noise = output.predicted_means[:, -len(MONTHS) :] if single.noise == "ar1" else 0
    expected = single.par_yields(output.predicted_means) + noise
    close(output.predictions[:, : len(MONTHS)], expected)


# The lower bound.


def test_the_bounded_curve_is_krippners():
    model, _ = near_the_bound()
    x, months = np.array([2.0, -2.6, -1.5]), [0.5, 3, 17, 120, 500]
    fixed = model.decay.item(), model.diffusion_cov.detach().numpy(), -0.2
    close(model.forwards(x, months), [bounded_forward(x, at, *fixed) for at in months], 1e-10)
    exact = [quad(lambda s: bounded_forward(x, s, *fixed), 0, at)[0] / at for at in months]
    assert np.abs(model.yields(x, months).detach().numpy() - exact).max() < 5e-4
    close(model.yields(x, [17]), model.yields(x, months)[2:3], 1e-14)
    both = np.array([[2.0, -2.6, 0], [2.0, -1.0, 0]])
    close(model.short_rate(both), [-0.2, 1.0])
    close(model.shadow_rate(both), [-0.6, 1.0])
    for rates in (model.yields, model.forwards):
        assert (rates([-30.0, -10.0, 5.0], np.arange(0, 400, 7)) >= -0.2).all()


@pytest.mark.parametrize("iterated", [True, False])
@pytest.mark.parametrize("backend", ["fused", "scan"])
def test_the_bound_gets_the_textbook_filter(backend, iterated):
    model, y = near_the_bound(backend=backend, iterated=iterated)
    model.noise_std = [0.05, 0.05, 0.0, 0.05, 0.05, 0.05]
    months, weights = averaging_rule(tuple(MONTHS), tuple(MONTHS))
    with torch.no_grad():
        parts = shadow_forwards(torch.tensor(months), model.decay, model.diffusion_cov)
        (a, B, spread), (Z, d) = (
            [own.numpy() for own in part] for part in (parts, model.curve(model.maturities))
        )

    def measure(x, t):
        z = (-0.2 - a - B @ x) / spread
        excess = z * (1 + erf(z / 2**0.5)) / 2 + np.exp(-(z**2) / 2) / (2 * np.pi) ** 0.5
        return d + Z @ x + weights @ (spread * excess)

    densities, means, _ = extended_filter(model.system(), measure, y, iterated)
    assert (means[:, :2].sum(1) < -0.2).any()
    close(model.log_prob(y), densities.sum(), 1e-8)
    close(model(y).means, means, 1e-8)


@pytest.mark.parametrize("quotes", ["zero", "par"])
def test_with_a_far_bound_the_model_is_afns(quotes):
    free, y, _ = started("afns", dates=20, quotes=quotes)
    far = td.ShadowRateNelsonSiegel(MONTHS, lower_bound=-1000, quotes=quotes)
    far.load_state_dict({**far.state_dict(), **free.state_dict()})
    close(far.log_prob(y), free.log_prob(y), 1e-12)
    close(gradient(far, far.log_prob(y)), gradient(free, free.log_prob(y)), 1e-10)
    close(far.forwards(FACTORS), free.forwards(FACTORS), 1e-12)
    laws = far.forecast(y, 6), free.forecast(y, 6)
    close(laws[0].mean, laws[1].mean, 1e-12)
    close(laws[0].covariance, laws[1].covariance, 1e-10)


# Both.


def each_kind(kind, **options):
    if kind == "par":
        return started("dns", dates=10, quotes="par", **options)[:2]
    model, y = near_the_bound(10, quotes="par" if kind == "both" else "zero", **options)
    return model.unfreeze("lower_bound"), y


kinds = pytest.mark.parametrize("kind", ["par", "bound", "both"])


@kinds
def test_written_derivatives_are_autograds(kind, monkeypatch):
    monkeypatch.setattr("torchdns.kalman.nonlinear.bend._STATES_AT_ONCE", 4)
    model, y = each_kind(kind)
    bend, states = model._pose(y, None, {}).system.bend, model(y).means.detach()
    plain = Bend(bend.function, bend.tensors, bend.width)
    for own, expected in zip(bend.expand(states, True), plain.expand(states, True), strict=True):
        close(own, expected, 1e-11)


@kinds
def test_gradcheck(kind):
    model, y = each_kind(kind)
    names, values = zip(*model.named_parameters(), strict=True)

    def log_prob(*values):
        return call_with(model, dict(zip(names, values, strict=True)), lambda: model.log_prob(y))

    assert torch.autograd.gradcheck(log_prob, [own.detach().requires_grad_() for own in values])


@kinds
def test_inputs_by_date_reach_the_curve(kind):
    model, y = each_kind(kind)
    decay, shift = torch.full((12, 1), 0.05, dtype=torch.float64), torch.ones(12, 1)
    found = model.forecast(y + 1, 2, decay=decay, yield_shift=shift)
    curves = model.par_yields(FACTORS, decay=decay), model.forwards(FACTORS, decay=decay)
    model.decay = 0.05
    close(found.mean - 1, model.forecast(y, 2).mean)
    close(curves[0][-1], model.par_yields(FACTORS))
    close(curves[1][-1], model.forwards(FACTORS))


@kinds
def test_on_a_gpu_the_scan_runs_every_pass_and_looks_at_no_value(kind):
    model, y = each_kind(kind, backend="scan")
    expected = model.log_prob(y)
    Remote.looks.clear()
    remote(model).max_passes = 25
    with torch.no_grad():
        value = model.log_prob(remote(y))
        model.max_passes = 1
        unfinished = model.log_prob(remote(y))
    assert Remote.looks == []
    close(value, expected)
    assert unfinished.isnan()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quotes": "Par"}, "quotes='Par' is not known"),
        ({"coupons": 0}, "coupons must be a whole number"),
        ({"lower_bound": None}, "lower_bound must be a number"),
        ({"lower_bound": -np.inf}, "lower_bound must be a number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(td.InputError, match=message):
        td.ShadowRateNelsonSiegel(MONTHS, **options)


@pytest.mark.parametrize("method", ["em", "gibbs", "two-step"])
def test_linear_estimators_refuse_by_name(method):
    panel = panel_for("dns")
    with pytest.raises(td.InputError, match=f"{method}.*quotes='par'.*to_zero"):
        td.fit(td.DynamicNelsonSiegel(MONTHS, quotes="par"), panel, method)
    with pytest.raises(td.InputError, match=f"{method}.*ShadowRateNelsonSiegel"):
        td.fit(td.ShadowRateNelsonSiegel(MONTHS), panel, method)


@pytest.fixture(scope="module")
def bounded():
    """A fit with an estimated bound, to data that end on the true one."""
    truth, y = near_the_bound(200)
    last = int(truth.shadow_rate(truth(y).means)[150:].argmin()) + 151
    panel = td.YieldPanel(y[:last], MONTHS, td.demo_panel(last).dates)
    return td.fit(td.ShadowRateNelsonSiegel(MONTHS, lower_bound="estimate"), panel, starts=1)


def test_the_bound_is_recovered_and_saved(bounded, tmp_path):
    estimate, error = bounded.parameters.loc["lower_bound", ["estimate", "std_error"]]
    assert bounded.converged
    assert abs(estimate + 0.2) < 4 * error < 0.1
    loaded = td.load(bounded.save(tmp_path / "run"))
    close(loaded.forecast(3), bounded.forecast(3), 1e-12)
    close(loaded.fitted(), bounded.curves())
    with pytest.raises(td.InputError, match="quotes='zero'"):
        other = td.ShadowRateNelsonSiegel(MONTHS, lower_bound="estimate", quotes="par")
        td.load(tmp_path / "run", model=other)


def test_forecasts_are_skewed_and_keep_to_the_bound_apart_from_noise(bounded):
    model, y = bounded.snapshot, bounded.panel.yields
    law, paths = bounded.forecast_distribution(6), bounded.simulate(6, 100_000, seed=0)
    close(law.mean, model.forecast(y, 6).mean)
    close(law.std, model.forecast(y, 6).std)
    for level in (0.01, 0.05, 0.5, 0.95):
        gaps = law.quantile(level) - paths.yields.quantile(level, 0).numpy()
        assert (gaps.abs() < 0.05 * law.std).all(axis=None)
    low, middle, high = (law.quantile(level)["3M"].iloc[-1] for level in (0.05, 0.5, 0.95))
    assert high - middle > 3 * (middle - low)
    assert low > model.lower_bound - 1.65 * model.noise_std[0]
    assert (model.yields(paths.factors[:1000]) >= model.lower_bound).all()


def test_forecasts_at_other_maturities_and_in_scenarios(bounded):
    model, factors = bounded.snapshot, bounded.simulate(4, 40_000, seed=0).factors
    found = bounded.forecast(4, maturities=[1, 12, 30, 480])
    with torch.no_grad():
        expected = model.yields(factors, [1, 12, 30, 480]).mean(0)
    assert np.abs(found.to_numpy() - expected.numpy()).max() < 0.01
    scenario = bounded.forecast_distribution(4, given={"1Y": {4: 1.0}})
    close([part["1Y"].iloc[-1] for part in scenario.interval()], [1.0, 1.0])
    assert scenario.mean["2Y"].iloc[-1] > bounded.forecast(4)["2Y"].iloc[-1] + 0.3


def test_a_backtest_scores_the_skewed_law(bounded):
    panel = bounded.panel
    table = td.backtest(bounded.model, panel, panel.dates[-4], [1, 2], method=None).forecasts
    assert np.isfinite(table[["mixture_crps", "mixture_log_score"]]).all(axis=None)
    law, rows = bounded.snapshot.simulate(panel.yields[:-1], 1, 20_000, seed=0), table.iloc[-6:]
    draws, actual = law.yields[:, 0].detach(), panel.yields[-1]
    crps = (draws - actual).abs().mean(0) - (draws - draws.roll(1, 0)).abs().mean(0) / 2
    assert np.abs(rows["mixture_crps"] / crps.numpy() - 1).max() < 0.05


def test_a_bound_above_the_data_is_noted(bounded):
    model = td.ShadowRateNelsonSiegel(MONTHS, lower_bound=0.25)
    notes = td.fit(model, bounded.panel, starts=1, max_iterations=1).notes
    assert any("under the lower bound of 0.25%" in note for note in notes)


def test_the_command_line_trains_and_reports(bounded, tmp_path, capsys):
    bounded.panel.to_frame().iloc[-60:].to_csv(tmp_path / "yields.csv")
    words = f"""train {tmp_path}/yields.csv --config shadow-rate --model.lower_bound -0.2 --starts 1
        --model.quotes par --trainer.max_epochs 1 --out {tmp_path}/run"""
    assert main(words.split()) == 0
    assert "par quotes with 2 coupons" in " ".join(capsys.readouterr().out.split())
    page = (tmp_path / "run" / "report.html").read_text()
    assert "without the bound" in page and 'id="premia"' in page
    model = td.load(tmp_path / "run").model
    assert (model.quotes, model.lower_bound.item()) == ("par", -0.2)
