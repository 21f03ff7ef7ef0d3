"""The rows of the benchmark. Each gives its rivals, and the tolerance to which they must agree."""

import copy
import importlib.util
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchdns as td
from benchmarks import peers
from benchmarks.peers import StatsmodelsDNS, Work
from benchmarks.reading import READING
from benchmarks.timing import Command
from torchdns.estimation import GibbsPriors
from torchdns.estimation.estimators.gibbs.sweep import Chains

Case = tuple[dict[str, Work], float | None]
PEERS = {
    "statsmodels": peers.statsmodels_gradient,
    "dynamax": peers.dynamax_gradient,
    "pyro": peers.pyro_gradient,
}
# dynamax adds a jitter of 1e-9 to what it inverts, which moves its gradient in the fifth digit.
SAME = 1e-4
_DEMO = "import torchdns as td; p = td.demo_panel(); m = td.DynamicNelsonSiegel(p.maturities)"


class Missing(Exception):
    """A file that a row needs is not there."""


def real(folder: Path, name: str) -> td.YieldPanel:
    if not (folder / name).exists():
        raise Missing(f"no {name}")
    return td.read_yields(folder / name)


def started(panel: td.YieldPanel, **options: str) -> td.DynamicNelsonSiegel:
    model = td.DynamicNelsonSiegel(panel.maturities, **options)
    model.initialize(panel.yields)
    return model


def gradient(
    model: td.DynamicNelsonSiegel, yields: torch.Tensor, log_prob: Callable | None = None
) -> Work:
    def work() -> tuple[torch.Tensor, torch.Tensor]:
        model.zero_grad()
        value = (log_prob or model.log_prob)(yields).sum()
        value.backward()
        return value.detach(), model.constrained["decay"].raw.grad

    return work


def against_peers(panel: td.YieldPanel, yields: torch.Tensor, *names: str) -> dict[str, Work]:
    model = started(panel)
    present = [name for name in names if importlib.util.find_spec(name)]
    if absent := set(names) - set(present):
        print(f"left out, as they are not installed: {', '.join(absent)}", file=sys.stderr)
    return {
        "torchdns": gradient(model, yields),
        **{name: PEERS[name](model, yields) for name in present},
    }


def monthly(folder: Path) -> Case:
    panel = td.demo_panel()
    rivals = against_peers(panel, panel.yields, *PEERS)
    if python := os.environ.get("PYMC_PYTHON"):
        rivals["pymc-extras"] = peers.pymc_gradient(started(panel), panel.yields, python)
    return {
        **rivals,
        "torchdns, scan": gradient(started(panel, backend="scan"), panel.yields),
    }, SAME


def long(folder: Path) -> Case:
    panel = td.demo_panel(9000)
    return against_peers(panel, panel.yields, *PEERS), SAME


def daily(folder: Path) -> Case:
    panel = real(folder, "us_daily_1990_2024.csv")
    return against_peers(panel, panel.yields, "statsmodels"), SAME


def batch(folder: Path) -> Case:
    yields = torch.stack([td.demo_panel(seed=seed).yields for seed in range(256)])
    return against_peers(td.demo_panel(), yields, "dynamax", "pyro"), SAME


def variants(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1993_2020.csv")
    gapped = panel.yields.clone()
    gapped[::7, 2] = torch.nan
    return {
        "default": gradient(started(panel), panel.yields),
        "AR(1) noise": gradient(started(panel, noise="ar1"), panel.yields),
        "scan, with gaps": gradient(started(panel, backend="scan"), gapped),
    }, None


def scaling(folder: Path, gaps: float) -> Case:
    rivals = {}
    for dates, series in ((9000, 10), (90_000, 10), (9000, 100)):
        model = td.DynamicNelsonSiegel(np.geomspace(3, 360, series))
        yields = model.simulate(None, 900, 1, seed=0).yields[0].detach().repeat(dates // 900, 1)
        # Scattered gaps keep the covariance recursion from settling: the costly case.
        yields[torch.rand(yields.shape, generator=torch.Generator().manual_seed(0)) < gaps] = (
            torch.nan
        )
        rivals[f"{dates:,} × {series}"] = gradient(model, yields)
    return rivals, None


def whole_fit(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1993_2020.csv")

    def fit(starts: int | None) -> Work:
        return lambda: (
            td.fit(
                td.DynamicNelsonSiegel(panel.maturities), panel, starts=starts, progress=False
            ).log_likelihood,
        )

    return {
        "one start": fit(1),
        "global search": fit(None),
        "statsmodels, BFGS": peers.statsmodels_fit(started(panel), panel.yields),
    }, 1e-7


def adaptive_fit(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1993_2020.csv")
    kinds = {"adaptive": td.AdaptiveNelsonSiegel, "default": td.DynamicNelsonSiegel}
    return {name: partial(fit_anew, kind, panel) for name, kind in kinds.items()}, None


def adaptive_scaling(folder: Path) -> Case:
    panels = {f"{dates:,} × 10": td.demo_panel(dates) for dates in (900, 9000)}
    kind = td.AdaptiveNelsonSiegel
    return {name: partial(fit_anew, kind, panel) for name, panel in panels.items()}, None


def pooled(folder: Path) -> Case:
    """Three epochs of configs/global.yaml, from the panels to the result."""

    def training(count: int) -> Work:
        panels = td.data.demo_countries(count)

        def work() -> None:
            adam = partial(torch.optim.Adam, lr=0.01)
            module = td.training.LikelihoodModule(td.AdaptiveNelsonSiegel([12]), adam)
            data = td.training.PanelDataModule(panels, validation=0.2, batch_size=64)
            with tempfile.TemporaryDirectory() as run, warnings.catch_warnings(action="ignore"):
                trainer = td.training.make_trainer(run, max_epochs=3, enable_progress_bar=False)
                trainer.fit(module, data)

        return work

    importlib.import_module("lightning.pytorch")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    return {f"{count:,} panels": training(count) for count in (100, 1000)}, None


def fit_anew(kind: type[td.YieldCurveModel], panel: td.YieldPanel) -> td.FitResult:
    return td.fit(kind(panel.maturities), panel, progress=False)


def backtest(folder: Path) -> Case:
    panel = real(folder, "us_monthly_1985_2023.csv")
    model = started(panel)
    return {
        "24 refits": lambda: td.backtest(copy.deepcopy(model), panel, "2000-01", progress=False),
        "statsmodels, one fit": peers.statsmodels_fit(model, panel.yields),
    }, None


def posterior(folder: Path) -> Case:
    panel = td.demo_panel()
    model = started(panel)
    simulator = StatsmodelsDNS(model, panel.yields).simulation_smoother(method="cfa")

    def theirs() -> tuple[float]:
        total = 0.0
        for _ in range(1000):
            # The posterior's moments are computed once, as they are on our side.
            simulator.simulate(update_posterior=total == 0)
            total += simulator.simulated_state[0].mean()
        return (total / 1000 + model.mean[0].item(),)

    def ours() -> tuple[torch.Tensor]:
        return (model.sample_posterior(panel.yields, 1000, seed=0)[..., 0].mean(),)

    def afresh() -> tuple[float]:
        for _ in range(1000):
            simulator.simulate()
        return (simulator.posterior_mean[0].mean() + model.mean[0].item(),)

    return {
        "torchdns": ours,
        "statsmodels, CFA": afresh,
        "statsmodels, CFA, factored once": theirs,
    }, 1e-3


def sweep(folder: Path) -> Case:
    panel = td.demo_panel()
    model, yields = started(panel), panel.yields.numpy()
    chain = Chains(model, GibbsPriors().resolved(yields), 1, np.random.default_rng(0))
    simulator = StatsmodelsDNS(model, panel.yields).simulation_smoother()
    return {
        "a whole sweep": lambda: chain.sweep(yields[None]),
        "statsmodels, one draw": simulator.simulate,
    }, None


def paths(folder: Path) -> Case:
    panel = td.demo_panel()
    model = started(panel)
    return {
        "torchdns": lambda: model.simulate(panel.yields, 12, 100_000, seed=0),
        "torchdns, no_grad": torch.no_grad()(
            lambda: model.simulate(panel.yields, 12, 100_000, seed=0)
        ),
        "torch.randn, float64": lambda: torch.randn(100_000, 12, 10, dtype=torch.float64),
    }, None


def busy(folder: Path) -> Case:
    """The other process spins only during its rival's turn."""
    panel = td.demo_panel()
    work = gradient(started(panel), panel.yields)

    def many() -> None:
        for _ in range(1000):
            work()

    def beside_another() -> None:
        spinner = subprocess.Popen([sys.executable, "-Sc", "while True: pass"])
        try:
            many()
        finally:
            spinner.kill()
            spinner.wait()

    return {"idle": many, "one core busy": beside_another}, None


def smoothing(folder: Path) -> Case:
    panel = td.demo_panel()
    model = started(panel)
    peer = StatsmodelsDNS(model, panel.yields)

    def theirs() -> tuple[float]:
        smoothed = peer.smooth(peer.first, return_ssm=True)
        return (smoothed.smoothed_state_cov[0, 0, 100],)

    return {
        "torchdns": lambda: (model.smooth(panel.yields).covariances[100, 0, 0].item(),),
        "statsmodels": theirs,
    }, 1e-6


def daily_fit(folder: Path) -> Case:
    panel = real(folder, "us_daily_1990_2024.csv")
    return {
        "statsmodels, one gradient": peers.statsmodels_gradient(started(panel), panel.yields),
        "global search": partial(fit_anew, td.DynamicNelsonSiegel, panel),
    }, None


def compiled(folder: Path) -> Case:
    panel = td.demo_panel()
    model = started(panel)
    return {
        "eager": gradient(model, panel.yields),
        "compiled": gradient(model, panel.yields, torch.compile(model.log_prob, fullgraph=True)),
    }, 1e-9


def first_compiled(folder: Path) -> Case:
    def first_call(setup: str) -> Command:
        code = f"import torch; {setup}; torch.compile(f, fullgraph=True)(y).sum().backward()"
        return Command("-c", code, TORCHINDUCTOR_CACHE_DIR="{scratch}")

    network = "n = torch.nn; f = n.Sequential(n.Linear(10, 16), n.ReLU(), n.Linear(16, 1))"
    return {
        "a small MLP": first_call(f"{network}; y = torch.ones(324, 10)"),
        "log_prob": first_call(f"{_DEMO}; y = p.yields; f = m.log_prob"),
    }, None


def cold_start(folder: Path) -> Case:
    real(folder, "us_monthly_1993_2020.csv")
    step = f"{_DEMO}; m.log_prob(p.yields).backward()"
    command = [
        "-m",
        "torchdns",
        "fit",
        str(folder / "us_monthly_1993_2020.csv"),
        "--out={scratch}/run",
    ]
    return {
        "import torch": Command("-c", "import torch"),
        "first gradient": Command("-c", step),
        "torchdns fit": Command(*command),
        "torchdns fit, the first ever": Command(*command, NUMBA_CACHE_DIR="{scratch}/kernels"),
    }, None


CASES: dict[str, Callable[[Path], Case]] = {
    "gradient, 324 × 10": monthly,
    "1,000 gradients, 324 × 10": busy,
    "gradient, 9,000 × 10": long,
    "gradient, US daily with gaps": daily,
    "gradient, 256 × 324 × 10": batch,
    "gradient, variants on US monthly": variants,
    "gradient, scaling": partial(scaling, gaps=0),
    "gradient, scaling, 5% gaps": partial(scaling, gaps=0.05),
    "gradient, torch.compile": compiled,
    "smooth, 324 × 10": smoothing,
    "fit, US monthly": whole_fit,
    "fit, US daily": daily_fit,
    "adaptive fit, US monthly": adaptive_fit,
    "adaptive fit, scaling": adaptive_scaling,
    "pooled training, scaling": pooled,
    "backtest, US 1985-2023": backtest,
    "1,000 posterior paths": posterior,
    "Gibbs": sweep,
    "100,000 paths × 12 × 10": paths,
    **READING,
    "a new process": cold_start,
    "a new process, torch.compile": first_compiled,
}
