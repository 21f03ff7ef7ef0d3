"""A request beyond a stated limit, or beyond the process's memory, is refused before any work."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from torchdns import limits
from torchdns.data.reader import limits as file_limits
from torchdns.evaluation import study
from torchdns.numerics import memory

HUGE = 10**12
PANEL = td.demo_panel(96)
MONTHS, FACTORS, BOOK = PANEL.maturities, [4.0, -1.0, 0.0], {120: 1.0}
DNS = td.DynamicNelsonSiegel


@pytest.fixture(scope="module")
def result():
    return td.fit(DNS(MONTHS, "diagonal", noise="common"), PANEL, starts=1)


REQUESTS = {
    "risk's paths": lambda r: r.risk(BOOK, paths=HUGE),
    "risk's level": lambda r: r.risk(BOOK, level=1 - 1e-12),
    "risk's horizon": lambda r: r.risk(BOOK, 50_000),
    "risk's paths and horizon": lambda r: r.risk(BOOK, 5000, paths=10**7),
    "a backtest's paths": lambda r: td.backtest_risk(r.model, PANEL, BOOK, paths=HUGE),
    "a backtest's horizons": lambda r: td.backtest(r.model, PANEL, "1996", range(1, HUGE)),
    "key rates": lambda r: r.risk(BOOK, key_rates=range(1, HUGE)),
    "last": lambda r: r.stress_scenarios(last=1e12),
    "horizon": lambda r: r.forecast(HUGE),
    "a time": lambda r: r.forecast("9" * 400 + "Y"),
    "responses": lambda r: r.impulse_responses(HUGE),
    "maturities": lambda r: r.forecast(maturities=range(HUGE)),
    "more than can be counted": lambda r: r.curves(range(10**30)),
    "premium": lambda r: r.term_premium([1e12]),
    "paths": lambda r: r.simulate(1, np.int64(HUGE)),
    "levels": lambda r: r.simulate(1, 5).quantiles(range(HUGE)),
    "draws": lambda r: r.model.sample_posterior(PANEL.yields, HUGE),
    "dates": lambda r: r.model.distribution(HUGE),
    "lags": lambda r: td.diagnose(r, lags=HUGE),
    "par coupons": lambda r: r.model.par_yields(FACTORS, coupons=HUGE),
    "par maturity": lambda r: r.model.par_yields(FACTORS, [1e12]),
    "years": lambda r: td.to_quantlib(r.zero_curve(), years=HUGE),
    "shadow maturity": lambda r: td.ShadowRateNelsonSiegel(MONTHS).yields(FACTORS, [1e18]),
    "liquid": lambda r: td.smith_wilson(np.arange(1, 1e5), np.ones(99_999), 3, 1e6),
    "to_zero": lambda r: PANEL.to_zero(HUGE),
    "payments": lambda r: td.CashFlows(range(HUGE), range(HUGE)),
    "settlement": lambda r: td.read_bonds(pd.DataFrame(), settlement_days=HUGE),
    "coupons": lambda r: DNS(MONTHS, coupons=HUGE),
    "batch": lambda r: DNS(MONTHS, batch_shape=(10**6, 10**6)),
    "covariates": lambda r: DNS(MONTHS, covariates=HUGE),
    "hidden_size": lambda r: td.NeuralNelsonSiegel(MONTHS, hidden_size=HUGE),
    "starts": lambda r: td.fit(DNS(MONTHS), PANEL, starts=HUGE),
    "steps": lambda r: td.fit(DNS(MONTHS), PANEL, "gradient-descent", max_iterations=HUGE),
    "sweeps": lambda r: td.fit(DNS(MONTHS), PANEL, "gibbs", warmup=HUGE),
    "chains": lambda r: td.fit(DNS(MONTHS), PANEL, "gibbs", chains=HUGE),
    "demo": lambda r: td.demo_panel(HUGE),
    "bonds": lambda r: td.data.demo_bonds(bonds=HUGE),
    "countries": lambda r: td.data.demo_countries(HUGE),
    "study": lambda r: study.simulation_study(panels=HUGE),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_beyond_its_limit_is_refused(result, name):
    with pytest.raises(td.InputError, match="over the limit of"):
        REQUESTS[name](result)


def test_a_horizon_beyond_the_calendar_is_refused_before_any_step(result, monkeypatch):
    two_step = td.fit(DNS(MONTHS), PANEL, "two-step")
    monkeypatch.setattr(type(two_step), "_factor_forecasts", None)
    monkeypatch.setattr(DNS, "_pose", None)
    for look_ahead in (two_step.forecast, result.forecast, result.simulate):
        with pytest.raises(td.InputError, match="beyond the calendar"):
            look_ahead(200_000)


def test_a_cap_may_be_as_good_as_none_and_a_seed_has_no_limit(result):
    model = DNS(MONTHS, "diagonal", noise="common")
    again = td.fit(model, PANEL, starts=1, max_iterations=sys.maxsize, seed=2**70)
    assert again.log_likelihood == pytest.approx(result.log_likelihood)
    assert result.simulate(1, 3, seed=2**70).yields.isfinite().all()


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text()
    stated = re.findall(r"\| ([\d,.]+) \|$", page, re.MULTILINE)
    kept = [value for name, value in vars(limits).items() if name.isupper()]
    kept += [v for name, v in vars(file_limits).items() if name.isupper() and name != "SEARCHED"]
    assert sorted(stated) == sorted(f"{value:,}" for value in [*kept, 150])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what a process holds")
@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_process_s_own_limit_is_kept(result, name):
    import resource

    which = getattr(resource, name)
    before = resource.getrlimit(which)
    mapped, _, data = memory._in_use()
    resource.setrlimit(which, ((mapped if name == "RLIMIT_AS" else data) + 10**9, before[1]))
    try:
        for request in (
            lambda: result.simulate(12, 10**6),
            lambda: result.risk(BOOK, paths=10**7),
            lambda: result.forecast(1000, maturities=np.linspace(1, 360, 10**4)),
        ):
            with pytest.raises(td.InputError, match=f"GB.* the process's {name} leaves"):
                request()
        assert len(result.simulate(12, 20_000).yields) == 20_000
    finally:
        resource.setrlimit(which, before)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no cgroups")
@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/jobs/7", "jobs/memory.max"),
        ("0::/hidden/by/a/container", "memory.max"),
        ("4:cpu,memory:/jobs/7", "memory/jobs/7/memory.limit_in_bytes"),
    ],
)
def test_a_cgroup_s_limit_is_kept(result, tmp_path, monkeypatch, membership, file):
    (tmp_path / "cgroup").write_text(f"1:pids:/\n{membership}\n")
    for path, limit in (("jobs/7/memory.max", "max"), (file, "500000000")):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(td.InputError, match=r"cgroup's memory limit leaves 0\.5 GB"):
        result.simulate(12, 10**6)
