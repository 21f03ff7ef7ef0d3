"""`with_network`, `check_model`, and results of models that were trained elsewhere."""

import pickle

import pandas as pd
import pytest
import torch
from torch import nn

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for, started
from tests.networks import Volatility
from tests.oracles import close

NAN = float("nan")
PANEL = panel_for("covariates", 40)
pytestmark = pytest.mark.filterwarnings("ignore:one step ahead")


class Spy(nn.Module):
    def forward(self, past):
        self.past = past
        return {"noise_scale": torch.ones(len(past), 1)}


def test_the_network_sees_the_last_quoted_rows_without_gaps():
    y = [[NAN] * 3, [1, NAN, 4], [NAN, 3, 5], [NAN] * 3, [6, 7, 8]]
    covariates = [[NAN], [NAN], [20], [30], [NAN]]
    model = td.with_network(td.DynamicNelsonSiegel([12, 24, 48]), spy := Spy(), context=2)
    model.forecast(y, 3, covariates=covariates)
    none, first, second, third = [0] * 4, [1, 2, 4, 0], [1, 3, 5, 20], [6, 7, 8, 30]
    pairs = [none, none], [none, none], [first, first], [first, second], [first, second]
    close(spy.past, [*pairs, [second, third]])


def test_another_curve_is_seen_at_the_networks_maturities():
    model = td.with_network(td.AdaptiveNelsonSiegel([12, 24, 48]), spy := Spy(), context=1)
    other, y = model.with_maturities([18, 30]), torch.tensor([[1.0, 3], [1, 3]])
    other.log_prob(y)
    close(other.input_network.network.past[1], [[1, 2, 3]])
    # As in pooled training, which fills a batch up with empty columns.
    padded = nn.functional.pad(y, (0, 2), value=NAN)
    model.log_prob(padded, maturities=torch.tensor([18.0, 30, 0, 0]).expand(2, 4))
    close(spy.past[1], [[1, 2, 3]])


def test_the_networks_outputs_are_the_models_inputs():
    plain, y, _ = started("dns", 12, gaps=0)
    model = td.with_network(plain, network := Volatility(steps=2), context=3)
    padded = torch.cat([y[:1], y[:1], y])
    past = torch.cat([torch.zeros(1, 3, 6), padded.unfold(0, 3, 1).mT])
    by_step = network(past)["shock_scale"]
    scales = torch.cat([by_step[:, 0], by_step[-1, 1:], by_step[-1, 1:]])
    close(model.log_prob(y), plain.log_prob(y, shock_scale=scales[:12]))
    found = model.forecast(y, 3, shock_scale=torch.full((15, 1), 2.0))
    close(found.std, plain.forecast(y, 3, shock_scale=2 * scales).std)
    assert plain._input_network is None and model.input_network.network is network


@pytest.mark.parametrize("name", ["dns", "ar1", "vasicek", "covariates", "yields-macro"])
def test_models_with_a_network_keep_the_contract(name):
    model = started(name, 40)[0]
    td.check_model(td.with_network(model, Volatility(7), 4), PANEL)


def adaptive(seed=0):
    return td.with_network(td.AdaptiveNelsonSiegel(MONTHS), Volatility(7, seed=seed).float(), 5)


def test_a_trained_model_gives_the_same_numbers_however_it_is_served(tmp_path):
    model, y, x = adaptive(), PANEL.yields, PANEL.covariates.clone()
    expected = model.forecast(y, 3, covariates=x).std.detach()
    result = td.fit(model, PANEL[:30], method=None)
    assert "not known" in result.summary() and "converged" not in repr(result)
    assert result.parameters["std_error"].isna().all()
    result.save(tmp_path / "run")
    updated = td.load(tmp_path / "run", model=adaptive(seed=1)).update(PANEL[30:])
    close(updated.forecast_distribution(3).std.to_numpy(), expected, 1e-6)
    close(
        pickle.loads(pickle.dumps(updated)).forecast_distribution(3).std.to_numpy(), expected, 1e-6
    )

    state = model(y[:38], covariates=x[:38]).state
    for row in (slice(38, 39), slice(39, 40)):
        state = model(y[row], covariates=x[row], state=state.detach()).state
    close(model.forecast(None, 3, state=state).std, expected, 1e-6)
    with pytest.raises(td.InputError, match="filtered with 1 covariates"):
        adaptive()(y[:1], state=state)

    tested = td.backtest(model, PANEL, PANEL.dates[30], [3], method=None).forecasts
    close(tested["std"][:6].to_numpy(), result.forecast_distribution(3).std.to_numpy()[2], 1e-6)
    page = td.report.write_report(updated, tmp_path / "report.html")
    assert "with Volatility on the last 5 rows" in page.read_text()

    with pytest.raises(td.ReadError, match=r"with_network\(model, network, context=5\)"):
        td.load(tmp_path / "run")
    other = td.with_network(td.AdaptiveNelsonSiegel(MONTHS), Volatility(7), context=6)
    with pytest.raises(td.InputError, match="context=5"):
        td.load(tmp_path / "run", model=other)


def test_sktime_gives_the_network_its_covariates():
    adapter = pytest.importorskip("torchdns.adapters.sktime")
    y = PANEL.to_frame().to_period("M")
    x = y.iloc[:, :1].assign(growth=PANEL.covariates[:, 0].numpy())[["growth"]]
    forecaster = adapter.CurveForecaster(adaptive(), method=None).fit(y[:-1], X=x[:-1])
    forecaster.update(y[-1:], x[-1:], update_params=False)
    expected = adaptive().forecast(PANEL.yields, 2, covariates=PANEL.covariates).std ** 2
    close(forecaster.predict_var([1, 2]).to_numpy(), expected, 1e-6)


@pytest.mark.parametrize("method", ["two-step", "em", "gibbs"])
def test_an_estimator_that_would_ignore_the_network_refuses(method):
    with pytest.raises(td.InputError, match="what a network does"):
        td.fit(td.with_network(ALL["dns"](), Volatility(7)), PANEL, method)


def test_each_drawn_row_of_a_panel_reaches_the_network():
    plain, y, _ = started("dns", 9, gaps=0)
    model = td.with_network(plain, spy := Spy(), context=1)
    drawn = model.distribution(3, state=model(y).state).rsample(seed=0)
    close(spy.past[0], drawn[1:2])


def test_outputs_by_maturity_follow_another_curve():
    shift = Giving(lambda last: {"yield_shift": torch.tensor([0.0, 0, 1]).expand(len(last), 3)})
    model = td.with_network(td.AdaptiveNelsonSiegel([12, 24, 48]), shift)
    state = model.with_maturities([24, 36, 48, 120])(torch.ones(2, 4)).state
    close(state.inputs["yield_shift"], [[0, 0.5, 1, 1]])


def test_a_network_that_mixes_its_batch_is_refused_though_its_last_layer_is_zero():
    network = Volatility()
    network.gru.batch_first = False
    nn.init.zeros_(network.head.weight)
    with pytest.raises(td.InputError, match="batch_first=True"):
        td.with_network(ALL["dns"](), network).log_prob(PANEL.yields)


def test_covariates_that_are_misplaced_missing_or_stale_are_named():
    x = pd.DataFrame({"a": PANEL.covariates[:, 0], "b": [1.0] * 30 + [NAN] * 10}, PANEL.dates)
    model = td.with_network(td.AdaptiveNelsonSiegel(MONTHS), Volatility(8), 3)
    with pytest.warns(td.FitWarning, match="b has no value for the last 10 dates"):
        result = td.fit(model, PANEL.with_covariates(x), None)
    with pytest.raises(td.InputError, match="a, b, in that order, but the panel has b, a"):
        result.apply(PANEL.with_covariates(x[["b", "a"]]))
    with pytest.raises(td.InputError, match="reads the covariates a, b"):
        model(PANEL.yields)
    with pytest.raises(td.InputError, match="a row per date"):
        model(PANEL.yields[-5:], covariates=x)


class Giving(nn.Module):
    def __init__(self, make):
        super().__init__()
        self.make, self.dropout = make, nn.Dropout()

    def forward(self, past):
        return self.make(self.dropout(past[:, -1, :1]))


def test_a_result_uses_no_dropout():
    plain, y, _ = started("dns", 20)
    model = td.with_network(plain, Giving(lambda last: {"shock_scale": 1 + last}))
    result = td.fit(model, y, None)
    assert model.training
    close(result.log_likelihood, model.eval().log_prob(y))
    close(result.forecast_distribution(2).std.to_numpy(), model.forecast(y, 2).std)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda last: last, "by name"),
        (lambda last: {"shock_scale": last[:, 0]}, r"shape \(batch, width\)"),
        (lambda last: {"shock_scale": last.log()}, "NaN or infinite for row 0"),
        (lambda last: {"volatility": last}, "volatility"),
    ],
)
def test_wrong_outputs_are_named(make, message):
    plain, y, _ = started("dns", 9)
    with pytest.raises(td.InputError, match=message):
        td.with_network(plain, Giving(make)).log_prob(y)


class Reading(td.DynamicNelsonSiegel):
    """Its shocks grow with the move `lag` dates back, by a weight that starts at 0."""

    lag = 1

    def __init__(self, maturities):
        super().__init__(maturities)
        self.weight = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def derive_inputs(self, y, inputs, memory):
        moves = y.diff(dim=-2, prepend=y[..., :1, :]).abs().nanmean(-1).nan_to_num()
        lagged = nn.functional.pad(moves, (self.lag, -self.lag))
        return {**inputs, "shock_scale": (self.weight * lagged).exp()[..., None]}, memory


class Peeking(Reading):
    lag = 0


class PeekingAtJumps(td.DynamicNelsonSiegel):
    def derive_inputs(self, y, inputs, memory):
        return {**inputs, "shock_scale": 1.0 + (y[..., :1] > 7)}, memory


class Unsaved(td.DynamicNelsonSiegel):
    def initialize(self, observations):
        super().initialize(observations)
        self.size = observations.nanmean() / 5

    def system(self):
        system = super().system()
        return system.replace(shock_cov=self.size * system.shock_cov)


class Particular(td.DynamicNelsonSiegel):
    def shapes(self, maturities, decay):
        return super().shapes(maturities, decay * (1.1 if self.backend == "scan" else 1))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Reading, "^Reading gives other numbers from a state[^;]*$"),
        (Peeking, "^Peeking looks ahead: its input shock_scale"),
        (PeekingAtJumps, "looks ahead"),
        (Unsaved, "^Unsaved gives other numbers once it is saved"),
        (Particular, "value on backend='scan'"),
    ],
)
def test_check_model_names_the_broken_rule(kind, message):
    model, panel = kind(MONTHS), panel_for("dns", 30)
    model.initialize(panel.yields)
    with pytest.raises(td.InputError, match=message):
        td.check_model(model, panel)


def test_check_model_passes_models_that_read_their_data_or_bend():
    panel = panel_for("dns", 30)
    for model in (
        td.AdaptiveNelsonSiegel(MONTHS),
        td.NeuralNelsonSiegel(MONTHS),
        ALL["dns"](quotes="par"),
    ):
        model.initialize(panel.yields)
        td.check_model(model, panel)


def test_a_model_that_forgets_warns_whenever_it_goes_on_from_a_state():
    model, y = Reading(MONTHS), started("dns", 9)[1]
    state = model(y).state
    for _ in range(2):
        with pytest.warns(td.FitWarning, match="its memory does not keep"):
            model.forecast(None, 1, state=state)
    assert model.forecast_each(y, 1).std.isfinite().all()
