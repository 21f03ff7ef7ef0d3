import copy
import pickle
from statistics import median_low

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdns as td
from tests.examples import MONTHS, gradient, jiggle, panel_for
from tests.oracles import BACKENDS, close
from torchdns.models.adaptive import PRIOR

Y = panel_for("adaptive", 40, gaps=0.15).yields.index_fill(0, torch.tensor([20, 21]), np.nan)
FULL = panel_for("adaptive", 40, gaps=0).yields


def model(maturities=MONTHS, **options):
    """Without a floor, so that the law is Student's t, and has no unit."""
    return jiggle(td.AdaptiveNelsonSiegel(maturities, lower_bound=None, **options), 0.2)


def plain_filter(own, y, step):
    """The documented equations on changes, date by date, for a panel without gaps."""
    p = {name: getattr(own, name).item() for name in PRIOR}
    u = 0.04 * np.array([*MONTHS, 24])
    *Z, two_years = np.c_[u**0, (1 - np.exp(-u)) / u, (1 - np.exp(-u)) / u - np.exp(-u)]
    Z = np.array(Z)
    factors = y @ np.linalg.solve(Z.T @ Z + np.diag([0, 1e-3, 1e-3]), Z.T).T
    dy, df = np.diff(y, axis=0), np.diff(factors, axis=0)
    rate, pull = np.log(2) * step / p["drift_half_life"], p["anticipation"] * 0.04
    K = step * np.array([[0, p["slope_reversion"], 0], [0, -pull, pull], [0, 0, -pull]])
    average = (1 - np.exp(-rate)) / rate
    design = np.c_[Z, Z[:, 1] * step * average]
    onward = np.r_[p["momentum"] * average * two_years, np.exp(-rate)]

    def weights(count, half_life):
        return 0.5 ** (step * np.arange(count)[::-1] / half_life)

    own_moves, largest = dy - df @ Z.T, np.abs(dy).max(1)
    usual_moves = [median_low(largest[max(0, t - 23) : t + 1]) for t in range(len(dy))]
    excess = (np.maximum(largest, np.abs(own_moves).max(1)) / usual_moves / 6).clip(1) ** 2

    # By the change that leads to a date: how far the quotes have strayed, and a crisis's variance.
    strayed, crisis, believed, last_jump, crisis_end = [0.0], [], y[0], -np.inf, 0
    for t, limit in enumerate(6 * np.array(usual_moves)):
        last_jump = t if excess[t] > 1 else last_jump
        believed = y[t + 1] if t - last_jump >= 12 else believed
        strayed.append((np.abs(y[t + 1] - believed).max() / limit) ** 2)
        if (np.abs(dy[t]) > limit).sum() > 1 and min(strayed[-2:]) > 1:
            crisis_end = t + round(3 / step)
        recent = largest[max(0, t - 11) : t + 1].clip(max=limit)
        crisis.append((t < crisis_end) * (recent**2).sum() / 12)
    shape_trust = 1 / np.maximum(excess, np.array(strayed[1:]) / 36)

    drift, variance, densities, means = 0.0, 0.0, [], []
    for t in range(12, len(y)):
        parts, typical, trust = [], 0.0, 1 / excess[: t - 1]
        for half_life in (3, 24):
            w = weights(t - 1, half_life)
            squares = w * trust @ own_moves[: t - 1] ** 2
            Q = (w * trust * df[: t - 1].T) @ df[: t - 1] / w.sum()
            short = w * trust @ dy[: t - 1, 0] ** 2 / w.sum()
            typical += (w * trust @ dy[: t - 1] ** 2).mean() / w.sum() / 2
            parts.append([Q, short, (squares + 0.01 * squares.mean() / w.sum()) / (w.sum() + 0.01)])
        floor = 1e-3 * (w * trust @ dy[: t - 1] ** 2).mean() / w.sum()
        alarm = 1 + (excess[: t - 1] - 1).clip(max=15) @ 0.5 ** np.arange(t - 1)[::-1]
        (Q, short, noise), (even_Q, even_short, even_noise) = (
            [share * fast + (1 - share) * slow for fast, slow in zip(*parts, strict=True)]
            for share in (p["fast_weight"], 0.5)
        )
        alarm = max(alarm, crisis[t - 2] / max(even_short, typical))
        Q, short = alarm * Q, alarm * short
        noise = noise + floor + (own_moves[t - 1] ** 2 / 36 - even_noise - floor).clip(0)
        distance = df[t - 1] @ np.linalg.solve(alarm * even_Q + floor * np.eye(3), df[t - 1])
        jump = max(1 / 36 - 1 / distance, 0) * np.outer(df[t - 1], df[t - 1])
        trust = shape_trust[: t - 1]
        usual = np.average(factors[:t], 0, weights(t, 36) * np.r_[1, trust])
        P = np.pad(Q, (0, 1)) + np.diag([0, 0, 0, variance])
        means.append(y[t - 1] + Z @ K @ (factors[t - 1] - usual) * trust[-1] + design[:, 3] * drift)
        F = design @ P @ design.T + Z @ jump @ Z.T + np.diag(noise)
        densities.append(scipy.stats.multivariate_normal(means[-1], F).logpdf(y[t]))
        gain = P @ design.T @ np.linalg.inv(F)
        drift = onward @ (np.r_[0, 0, 0, drift] + gain @ (y[t] - means[-1]))
        variance = onward @ (P - gain @ design @ P) @ onward
        variance += p["drift_variance"] * short * (1 - np.exp(-2 * rate)) / (2 * rate)
    return densities, means


@pytest.mark.parametrize("dt", [1 / 252, 1 / 12, 1 / 4])
@pytest.mark.parametrize("jumps", [[], [8], [8, -4, 0, 5], [40]])
def test_it_is_its_equations(dt, jumps):
    own, y = model(dt=dt), FULL.clone()
    for date, jump in enumerate(jumps, 25):
        y[date:] += jump * torch.tensor([1, 0.9, 0.6, 0.5, 0.1, 0.2])
    densities, means = plain_filter(own, y.numpy(), 12 * dt)
    close(own(y).log_likelihoods[12:], densities)
    close(own(y).predictions[12:], means)


def test_back_ends_agree_and_the_first_dates_say_nothing_of_the_parameters():
    first, *others = (model(backend=backend) for backend in BACKENDS)
    for other in others:
        close(other.log_prob(Y), first.log_prob(Y))
        close(gradient(other, other.log_prob(Y)), gradient(first, first.log_prob(Y)), 1e-6)
        close(other.smooth(Y).means, first.smooth(Y).means)
    close(gradient(first, first.log_prob(Y[:12])), 0)


def test_gradients_reach_the_yields():
    y = Y[:16].clone().requires_grad_()
    assert torch.autograd.gradcheck(model().log_prob, y, atol=1e-4, fast_mode=True)


@given(st.integers(0, 99), st.floats(0, 0.6), st.integers(1, 39))
def test_pieces_equal_the_whole_and_no_row_looks_ahead(seed, gaps, cut):
    rng, own = np.random.default_rng(seed), model()
    y = FULL.masked_fill(torch.tensor(rng.random(FULL.shape) < gaps), np.nan)
    y[rng.random(40) < gaps / 2] = np.nan
    whole, early = own(y), own(y[:cut])
    late = own(y[cut:], state=early.state)
    assert whole.log_likelihood.isfinite()
    close(early.log_likelihood + late.log_likelihood, whole.log_likelihood)
    close(torch.cat([early.predictions, late.predictions]), whole.predictions)
    close(own.forecast(None, 3, state=late.state).covariance, own.forecast(y, 3).covariance)
    close(own(torch.cat([y[:cut], 9 - y[cut:]])).predictions[cut], whole.predictions[cut])


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (30, 0), (1, 20), (0.1, -1)])
def test_nothing_has_a_unit_or_a_level(scale, shift):
    plain, other = (td.fit(model(), y) for y in (Y, scale * Y + shift))
    close(other.parameters["estimate"], plain.parameters["estimate"], 1e-4)
    first, second = (result.forecast_distribution(6) for result in (plain, other))
    close((second.mean - shift) / scale, first.mean, 1e-4)
    close(second.std / scale, first.std, 1e-4)


def test_an_empty_column_or_another_order_changes_nothing():
    wide = torch.cat([torch.full((40, 1), np.nan), Y.flip(-1)], -1)
    other = model().with_maturities([1, *MONTHS[::-1]])
    close(other.log_prob(wide), model().log_prob(Y))
    close(other.forecast(wide, 3).std[:, 1:].flip(-1), model().forecast(Y, 3).std)


def test_the_forecast_starts_at_todays_quotes_however_odd_the_curve():
    months = np.arange(6, 481, 6)
    dates = pd.bdate_range("2020", periods=60)
    moves = np.random.default_rng(0).normal(0, 0.03, (60, 1)).cumsum(0)
    panel = td.YieldPanel(4 + np.sin(months / 20) + moves, months, dates)
    result = td.fit(td.AdaptiveNelsonSiegel(months), panel)
    assert result.model.dt == 1 / 252
    close(result.forecast(1).iloc[0], panel.yields[-1], 2e-3)
    between = result.forecast(1, maturities=[33]).iloc[0, 0]
    close(between, panel.yields[-1, 4:6].mean(), 2e-3)


def test_intervals_follow_the_market():
    calm, wild = (
        torch.cat([FULL[:30], FULL[29] + size * (FULL[30:] - FULL[29])]) for size in (0.3, 3)
    )
    assert (model().forecast(wild, 1).std > 3 * model().forecast(calm, 1).std).all()


def test_a_discontinued_maturity_moves_with_the_curve():
    y = FULL + torch.linspace(8, 0, 40)[:, None]
    y[20:, -1] = np.nan
    law = model().forecast(y, 1)
    assert abs(law.mean[0, -1] - FULL[-1, -1]) < 2 * law.std[0, -1] < 3


@pytest.mark.parametrize("still", [np.s_[:], np.s_[:, 0], np.s_[15:], np.s_[:25]])
def test_unchanged_quotes_leave_an_interval(still):
    y = FULL.clone()
    y[still] = y[still][:1].clone()
    result = td.fit(model(), y)
    lower, upper = result.forecast_distribution(3).interval()
    assert result.converged
    assert (upper - lower > 0.01).all(axis=None)


def test_paths_agree_with_the_intervals_and_their_volatility_clusters():
    result = td.fit(model(), Y[:22])
    drawn, law = result.simulate(6, 40_000, seed=0), result.forecast_distribution(6)
    assert torch.equal(drawn.yields, result.simulate(6, 40_000, seed=0).yields)
    for level in (0.005, 0.05, 0.5, 0.95):
        below = (drawn.yields.numpy() < law.quantile(level).to_numpy()).mean(0)
        assert np.abs(below - level).max() < 4 * (level * (1 - level) / 40_000) ** 0.5
    sizes = drawn.yields[..., -1].diff(dim=1).abs()
    assert torch.corrcoef(sizes.T)[0, -1] > 0.1


def test_the_forecasts_distribution_is_students():
    law = model().forecast(Y, 2)
    mean, covariance = (part[1].detach().numpy() for part in (law.mean, law.covariance))
    expected = scipy.stats.multivariate_t(mean, 0.6 * covariance, 5).logpdf(FULL[-1])
    close(law.distribution.log_prob(FULL[-1])[1], expected)
    torch.manual_seed(0)
    z = (law.distribution.sample((5000,)) - law.mean)[:, 0, 0] / law.std[0, 0]
    assert scipy.stats.kstest(z.detach(), scipy.stats.t(5, scale=0.6**0.5).cdf).pvalue > 0.01


def test_a_scenario_is_the_regression_on_the_paths():
    own, scenario = model().requires_grad_(False), torch.full((4, 6), np.nan)
    scenario[1, 0] = 9.0
    law, paths = own.forecast(Y, 4, given=scenario), own.simulate(Y, 4, 100_000, seed=0).yields
    centred = paths - paths.mean(0)
    slopes = (centred * centred[:, 1:2, :1]).mean(0) / centred[:, 1, 0].var()
    shift = 9 - paths[:, 1, 0].mean()
    close((law.mean - own.forecast(Y, 4).mean) / shift, slopes, 0.02)
    free = own.forecast(Y, 4, given=torch.full((4, 6), np.nan))
    close(free.covariance, own.forecast(Y, 4).covariance)


def test_inputs_and_batches():
    many = td.AdaptiveNelsonSiegel(MONTHS, batch_shape=(2,))
    many.momentum = [0.11, 0.3]
    one = td.AdaptiveNelsonSiegel(MONTHS, lower_bound=None)
    close(many.log_prob(Y)[0], one.log_prob(Y))
    close(many.log_prob(torch.stack([Y, FULL])[:, None])[1, 0], one.log_prob(FULL))
    assert many.simulate(Y, 2, 3).yields.shape == (3, 2, 2, 6)

    twice = torch.full((41, 1), 2.0)
    scaled = one.forecast(Y, 1, shock_scale=twice, noise_scale=twice)
    close(scaled.std, 2 * one.forecast(Y, 1).std)
    last = (torch.arange(41) == 40)[:, None]
    shifted = one.forecast(Y, 1, yield_shift=last * 1.0, mean_shift=last * torch.eye(4)[0])
    close(shifted.mean, one.forecast(Y, 1).mean + 2)
    with pytest.raises(td.InputError, match="input='decay' is not known"):
        one(Y, decay=twice[1:])


def test_it_is_an_ordinary_module():
    own = model(dt=1 / 52)
    fresh = td.AdaptiveNelsonSiegel(MONTHS)
    fresh.load_state_dict(own.state_dict())
    for other in (fresh, pickle.loads(pickle.dumps(own))):
        close(other.log_prob(Y), own.log_prob(Y))
    close(copy.deepcopy(own).float().log_prob(Y), own.log_prob(Y), 1e-3)
    close(torch.func.vmap(own.log_prob)(torch.stack([Y, FULL]))[1], own.log_prob(FULL))
    with pytest.raises(td.InputError, match="the state is for dt"):
        model(dt=1 / 12).load_state_dict(own.state_dict())
    own.to("meta").log_prob(Y.to("meta")).backward()


def test_results_save_respond_and_report(tmp_path):
    panel = panel_for("adaptive")
    result = td.fit(td.AdaptiveNelsonSiegel(MONTHS), panel[:50])
    loaded = td.load(result.save(tmp_path / "run")).update(panel[50:])
    close(loaded.forecast(2), result.model.forecast(panel.yields, 2).mean)
    assert result.parameters["std_error"].gt(0).all()
    # A shock to the level stays.
    level = result.impulse_responses(12).loc["level", "level"]
    close(level.iloc[-1], level.iloc[0], 0.1)
    assert "adaptive" in td.report.write_report(loaded, tmp_path / "a.html").read_text().lower()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.fit(model(), FULL[:11]), "at least 12 dates with data, and data has 11"),
        (lambda: td.fit(model(), td.demo_panel(1).select(maturities=MONTHS)), "at least 12"),
        (lambda: model().forecast(FULL[:11], 1), "needs 12 dates"),
        (lambda: model().simulate(None, 20), "needs 12 dates"),
        (lambda: td.fit(model(dt=1 / 252), panel_for("adaptive")), "contradicts the panel"),
        (lambda: model().log_prob(FULL.index_fill(0, torch.tensor(20), np.inf)), "infinite"),
        (lambda: model().log_prob(FULL[:, :4]), "must have 6 columns"),
        (lambda: setattr(model(), "decay", 0.06), "cannot assign decay"),
        *(
            (lambda method=method: td.fit(model(), FULL, method), "use 'mle'")
            for method in ("em", "gibbs", "two-step")
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(td.InputError, match=message):
        call()


def test_the_least_history_gives_the_prior():
    result = td.fit(model(), FULL[:12])
    close(result.parameters["estimate"], list(PRIOR.values()))
    assert result.forecast_distribution(1).std.lt(1).all(axis=None)
