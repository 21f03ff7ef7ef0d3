import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdns as td
from tests.bonds import bond, date, market, quote, wandering
from tests.oracles import close
from torchdns.curves.bonds import daily_months
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")
MONTHS = [3, 12, 60, 120]
KINDS = {
    "dns": td.DynamicNelsonSiegel,
    "svensson": td.DynamicSvensson,
    "afns": lambda months, **options: td.ArbitrageFreeNelsonSiegel(months, 1 / 52, **options),
}
GERMAN = {"coupons": 1, "settlement_days": 2}


def started(kind, **options):
    model = KINDS[kind](MONTHS, noise="common", **options)
    model.mean, model.noise_std = [4, -2, 1, 0][: len(model.factor_names)], 0.05
    return model


def value_and_gradient(model, yields, inputs, log_prob=None):
    value = (log_prob or model.log_prob)(yields, **inputs).sum()
    return torch.cat(
        [value[None], *[own.flatten() for own in torch.autograd.grad(value, [*model.parameters()])]]
    )


@pytest.fixture(scope="module")
def quotes():
    return market(wandering(60), noise=0.03, lag=2, coupons=1).drop(columns="dirty_price")


@pytest.fixture(scope="module")
def bonds(quotes):
    return td.read_bonds(quotes, **GERMAN)


@pytest.fixture(scope="module")
def result(bonds):
    return td.fit(td.DynamicNelsonSiegel(MONTHS, noise="common"), bonds)


@pytest.mark.parametrize("kind", KINDS)
def test_zero_coupon_bonds_give_the_likelihood_of_the_same_yields(kind):
    days, dates = (
        np.array([91, 365, 900, 1826, 3652, 10957]),
        pd.date_range("2001-01-05", periods=30, freq="7D"),
    )
    yields = td.demo_panel(30).yields[:, [0, 2, 4, 5, 7, 9]].numpy()
    yields[::4, 1] = yields[7] = yields[9, 1:] = np.nan
    row, column = np.nonzero(~np.isnan(yields))
    frame = pd.DataFrame({"date": dates[row], "bond": column, "coupon": 0})
    frame["maturity"] = frame["date"] + pd.to_timedelta(days[column], "D")
    frame["dirty_price"] = 100 * np.exp(-yields[row, column] * days[column] / 36525)
    bonds, model = td.read_bonds(frame), KINDS[kind](days / 30.4375, noise="common")
    model.initialize(yields)
    close(
        value_and_gradient(model, bonds.yields, bonds.inputs), value_and_gradient(model, yields, {})
    )


@settings(max_examples=8)
@given(st.sampled_from(sorted(KINDS)), st.booleans(), st.floats(0.2, 1), st.integers(0, 99))
def test_the_kernel_equals_its_definition(quotes, kind, iterated, kept, seed):
    bonds = td.read_bonds(quotes[:72].sample(frac=kept, random_state=seed), **GERMAN)
    models = [started(kind, iterated=iterated, backend=own) for own in ("fused", "reference")]
    found, expected = (value_and_gradient(own, bonds.yields, bonds.inputs) for own in models)
    np.testing.assert_allclose(found.detach(), expected.detach(), rtol=1e-6, atol=1e-6)


def test_the_likelihood_is_the_iterated_filters_on_quantlibs_prices(quotes):
    bonds = td.read_bonds(quotes[:36], **GERMAN)
    model, table, total = started("dns").requires_grad_(False), bonds.to_frame(), 0
    A, Q, mean, P = (own.numpy() for own in model.dynamics())
    a, decay = mean, float(model.decay)
    for day, own in table.groupby("date"):
        instruments = [
            bond(*terms, 1) for terms in zip(own["maturity"], own["coupon"], strict=True)
        ]

        def logs(factors, day=day, instruments=instruments):
            return np.log(
                [
                    quote(one, day, each, decay, 2)[1]
                    for one, each in zip(instruments, factors, strict=True)
                ]
            )

        flat = np.outer(own["yield"], [1, 0, 0])
        per_point = (logs(flat + [1e-4, 0, 0]) - logs(flat - [1e-4, 0, 0])) / 2e-4

        def errors(x, flat=flat, per_point=per_point):
            return (logs(flat) - logs([x] * len(flat))) / per_point

        x = a
        for _ in range(12):
            Z = (
                np.array([errors(x - step) - errors(x + step) for step in 1e-4 * np.eye(3)]).T
                / 2e-4
            )
            v, F = (
                errors(x) + Z @ (x - a),
                Z @ P @ Z.T + float(model.noise_std) ** 2 * np.eye(len(Z)),
            )
            x = a + P @ Z.T @ np.linalg.solve(F, v)
        total -= (np.linalg.slogdet(2 * np.pi * F)[1] + v @ np.linalg.solve(F, v)) / 2
        a, P = mean + A @ (x - mean), A @ (P - P @ Z.T @ np.linalg.solve(F, Z @ P)) @ A.T + Q
    assert float(model.log_prob(bonds.yields, **bonds.inputs)) == pytest.approx(total, abs=1e-4)


@pytest.mark.parametrize("decay", [0.005, 0.06, 0.6])
def test_the_convexity_term_by_day_is_exact(bonds, decay):
    model, months = started("afns"), daily_months(bonds.inputs["payments"])
    model.decay = decay
    np.testing.assert_allclose(
        *(own(months).intercept.detach() for own in (model._daily_curve, model.curve)), atol=1e-11
    )


def test_batches_streams_and_compilation(bonds):
    model, y, inputs = (
        started("dns"),
        bonds.yields[:20],
        {k: v[:20] for k, v in bonds.inputs.items()},
    )
    halves = [
        (y[own], {k: v[own] for k, v in inputs.items()}) for own in (slice(10), slice(10, 20))
    ]
    batch = y.view(2, 10, -1), {k: v.view(2, 10, -1) for k, v in inputs.items()}
    close(value_and_gradient(model, *batch), sum(value_and_gradient(model, *own) for own in halves))
    first = model(halves[0][0], **halves[0][1])
    later = model.log_prob(halves[1][0], state=first.state, **halves[1][1])
    close(first.log_likelihood + later, model.log_prob(y, **inputs))
    compiled = torch.compile(model.log_prob, backend="aot_eager", fullgraph=True)
    close(value_and_gradient(model, y, inputs, compiled), value_and_gradient(model, y, inputs))


def test_simulated_bonds_give_back_their_parameters():
    truth = td.DynamicNelsonSiegel(MONTHS, "diagonal", noise="common").requires_grad_(False)
    truth.decay, truth.mean, truth.noise_std = 0.05, [4, -2, 1], 0.04
    truth.shock_cov, truth.transition = 0.01 * np.eye(3) + 0.003, np.diag([0.95, 0.9, 0.8])
    factors = truth.simulate(None, 200, 1, seed=1).factors[0].numpy()
    bonds = td.read_bonds(market(factors, noise=0.04, count=20).drop(columns="clean_price"))
    result = td.fit(td.DynamicNelsonSiegel(MONTHS, "diagonal", noise="common"), bonds)
    table, expected = (
        result.parameters,
        td.estimation.results.inference.estimates(truth)["estimate"],
    )
    assert result.converged
    assert ((table["estimate"] - expected).abs() < 4 * table["std_error"]).all()


def test_one_dates_fit_is_quantlibs(bonds):
    curve, table = td.fit_curve(bonds[:1]), bonds[:1].to_frame()
    today = date("2010-01-12")
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        helpers, weights = [], []
        for own in table.itertuples():
            instrument = bond(own.maturity, own.coupon, 1)
            helpers.append(ql.BondHelper(ql.makeQuoteHandle(own.clean_price), instrument))
            up, down = (
                quote(instrument, "2010-01-12", [own[-1] + step, 0, 0], 1)[1]
                for step in (1e-4, -1e-4)
            )
            weights.append(2e-6 / (down - up))
        fits = [
            ql.FittedBondDiscountCurve(
                today,
                helpers,
                ql.Actual36525(),
                ql.NelsonSiegelFitting(ql.Array(weights)),
                1e-14,
                50_000,
                ql.Array([0.04, -0.02, hump, speed]),
                0.01,
            )
            for hump in (-0.01, 0.01)
            for speed in (0.5, 2)
        ]
        theirs = min(fits, key=lambda own: own.fitResults().minimumCostValue())
        years = [0.5, 1, 2, 5, 10, 20]
        expected = [100 * theirs.zeroRate(own, ql.Continuous).rate() for own in years]
    # The two weigh a price's error and its logarithm's, which differ in the second order.
    np.testing.assert_allclose(curve.yields(12 * np.array(years)), expected, atol=5e-4)
    with pytest.raises(td.InputError, match="one date"):
        td.fit_curve(bonds)


def test_prices_of_any_bonds(result, quotes):
    prices, factors = result.price(kind="filtered"), result.factors("filtered")
    assert 2 < prices["error_bp"].std() < 3
    by_bond = prices.pivot(index="date", columns="bond", values="error_bp")
    close(by_bond[result.residuals().columns], 100 * result.residuals("filtered"))

    new = pd.DataFrame({"date": factors.index[[3, 40]], "maturity": "2041-03-15", "coupon": 6})
    decay = float(result.snapshot.decay.detach())
    expected = [
        quote(bond("2041-03-15", 6, 1), day, factors.loc[day].to_numpy(), decay, 2)[0]
        for day in new["date"]
    ]
    close(result.price(new, "filtered")["price"], expected)
    assert (
        result.price(new.assign(clean_price=np.array(expected) - 1), "filtered")["error_bp"]
        .between(3, 8)
        .all()
    )
    with pytest.raises(td.InputError, match="no curve for 2012-01-06"):
        result.price(new.iloc[:1].assign(date="2012-01-06"))
    with pytest.warns(td.DataWarning, match="last curve before"):
        result.price(new.iloc[:1].assign(date="2010-02-03"))


def test_forecasts_are_of_zero_yields_from_the_filtered_state(result):
    model = result.snapshot
    last = torch.tensor(result.factors("filtered").iloc[-1].to_numpy())
    expected = model.yields(model.mean + model.transition @ (last - model.mean))
    close(result.forecast(3).iloc[0], expected)
    close(result.forecast(1, maturities=[12, 30]).iloc[0, 0], expected[1])
    assert result.forecast(2, given={"1Y": {2: 1.0}}).iloc[1, 1] == 1
    np.testing.assert_allclose(
        result.simulate(1, seed=0).yields.mean((0, 1)), expected.detach(), atol=0.01
    )
    assert list(result.impulse_responses(2).columns[3:]) == list(result.term_premium().columns)
    close(result.panel.yields, result.curves(kind="filtered"))


def test_saving_pickling_and_updating(result, bonds, tmp_path):
    for other in (td.load(result.save(tmp_path / "run")), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(other.price(), result.price())
        assert other.summary() == result.summary()
    early = td.fit(td.DynamicNelsonSiegel(MONTHS, noise="common"), bonds[:50])
    updated = early.update(bonds[48:])
    close(updated.log_likelihood, early.model.log_prob(bonds.yields, **bonds.inputs))
    assert updated.details["fitted_dates"] == 50


def test_lightning_reaches_the_same_peak_and_takes_windows(result, bonds, tmp_path):
    for options in ({}, {"window": 20, "validation": "2011-01"}):
        module = LikelihoodModule(td.DynamicNelsonSiegel(MONTHS, noise="common"))
        trainer = make_trainer(
            tmp_path / str(len(options)), max_epochs=4, enable_progress_bar=False
        )
        trainer.fit(module, PanelDataModule(bonds, **options))
        assert module.result().log_likelihood == pytest.approx(
            result.log_likelihood, abs=20 if options else 0.01
        )


def test_dates_with_one_quote_or_none(quotes):
    few = quotes.groupby("date").sample(1, random_state=0).sample(frac=0.9, random_state=0)
    bonds = td.read_bonds(pd.concat([few, quotes[-9:-1]]).drop_duplicates(), **GERMAN)
    model = td.DynamicNelsonSiegel(MONTHS, "diagonal", "diagonal", "common")
    result = td.fit(model, bonds)
    assert result.panel.yields.isnan().all(1).sum() == bonds.yields.isnan().all(1).sum() > 0
    assert result.price(quotes[quotes["date"] >= bonds.dates[0]])["error_bp"].abs().median() < 15


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (td.DynamicNelsonSiegel(MONTHS), "mle", "noise='common'"),
        (td.DynamicNelsonSiegel(MONTHS, noise="common", quotes="par"), "mle", "quotes='par'"),
        (td.AdaptiveNelsonSiegel(MONTHS), "mle", "takes no bonds"),
        (td.ShadowRateNelsonSiegel(MONTHS, noise="common"), "mle", "takes no bonds"),
        *[
            (td.DynamicNelsonSiegel(MONTHS, noise="common"), own, "takes no bonds")
            for own in ("em", "gibbs", "two-step")
        ],
    ],
)
def test_what_cannot_take_bonds_says_so(bonds, model, method, message):
    with pytest.raises(td.InputError, match=message):
        td.fit(model, bonds, method)


def test_brazil(shared):
    quotes = pd.read_csv(shared / "bonds" / "brazil_weekly.csv")
    kept = np.random.default_rng(0).random(len(quotes)) < 0.3
    enough = quotes["date"].map(quotes[kept].groupby("date").size()) >= 4
    for fitted, scored, most in ((quotes, quotes, 9.5), (quotes[kept], quotes[~kept & enough], 15)):
        result = td.fit(td.DynamicNelsonSiegel(MONTHS, noise="common"), td.read_bonds(fitted))
        errors = result.price(td.read_bonds(scored), "filtered")["error_bp"]
        assert (result.converged, result.notes) == (True, [])
        assert (errors**2).mean() ** 0.5 < most
