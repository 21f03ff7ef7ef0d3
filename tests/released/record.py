"""Record a release: `python -m tests.released.record`, once, on the commit that is released.

It writes the interface, and a small run, state dict and pickle of each kind of model and result,
with the numbers that they give. All data are simulated.
"""

import json
import os
import pickle
import shutil
import warnings
from pathlib import Path

import torch

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for
from tests.released import interface
from torchdns.cli.main import main

SAVED = Path(__file__).parents[1] / "saved"
KINDS = ALL | {
    "adaptive": lambda: td.AdaptiveNelsonSiegel(MONTHS),
    "par": lambda: td.DynamicNelsonSiegel(MONTHS, quotes="par"),
    "shadow-rate": lambda: td.ShadowRateNelsonSiegel(MONTHS, lower_bound=2.0),
}
#: Runs by `td.fit`: the model's name in `KINDS`, and the options.
FITS = {name: (name, {"starts": 1, "max_iterations": 5}) for name in KINDS} | {
    "em": ("dns", {"method": "em", "max_iterations": 3}),
    "two-step": ("dns", {"method": "two-step", "forecasts": "direct"}),
    "gibbs": ("dns", {"method": "gibbs", "draws": 8, "warmup": 4, "starts": 1}),
}
#: Runs by `torchdns train`, of three epochs each.
TRAININGS = {
    "lbfgs": "--model.freeze.decay 0.06 --random_walk_weight 0.5",
    "neural": "--model neural --model.hidden_size 2 --validation 8 --patience 20 --optimizer Adam",
    "windows": "--window 12 --batch_size 2 --optimizer Adam --lr_scheduler ReduceLROnPlateau",
    "adaptive": "--model adaptive --optimizer Adam",
    "pooled": "--panels --start 2016 --end 2020 --maturities null --validation 0.2 "
    "--optimizer Adam",
}


def numbers(result):
    """What a result must go on giving."""
    held = "hold" if result.sample.inputs else None
    forecast = result.forecast_distribution(2, covariates=held)
    return {
        "log_likelihood": result.log_likelihood,
        "estimates": result.parameters["estimate"].tolist(),
        "factors": result.factors().iloc[-2:].to_numpy().tolist(),
        "forecast": forecast.to_frame().to_numpy().tolist(),
    }


def crisis(model):
    """Yields near zero, with a jump and a long gap: where an adaptive model's settings all tell."""
    yields = td.demo_panel(60).yields[:, : len(model.maturities)]
    yields = yields - yields.min()
    yields[5::7, 1] = torch.nan
    yields[50:, :3] += 4
    yields[20:38] = torch.nan
    return yields


def outlook(model, result):
    """What an adaptive model must go on giving far ahead, in a scenario and in a crisis."""
    laws = {
        "far": result.forecast_distribution(120, maturities=[1, 3, 48]),
        "scenario": result.forecast_distribution(6, given={result.panel.labels[1]: {3: 1.0}}),
    }
    yields = crisis(model)
    return {name: law.to_frame().iloc[-12:].to_numpy().tolist() for name, law in laws.items()} | {
        "crisis": model.log_prob(yields).item(),
        "after the crisis": model.forecast(yields[:51], 60).covariance[-1].tolist(),
        "paths": model.simulate(yields, 30, 2, seed=0).yields[:, -1].tolist(),
    }


def attributes(value):
    return sorted(name for name in vars(value) if not name.startswith("_"))


def keep(result, folder):
    torch.save(result.model.state_dict(), folder / "state.pt")
    (folder / "result.pickle").write_bytes(pickle.dumps(result))
    expected = {"numbers": numbers(result), "attributes": attributes(result)}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    if isinstance(model := result.model, td.AdaptiveNelsonSiegel):
        (folder / "outlook.json").write_text(json.dumps(outlook(model, result)) + "\n")
        stream = model(crisis(model)[:45]).state.detach()
        torch.save(vars(stream), folder / "stream.pt")


def others():
    """One of each object that is neither a model nor a fit."""
    panel = panel_for("dns", 36)
    result = td.fit(ALL["dns"](), panel, "two-step")
    model, yields = result.model.requires_grad_(False), panel.yields[:4]
    return {
        "panel": panel_for("covariates", 12),
        "filter": model(yields),
        "smoother": model.smooth(yields),
        "forecast": model.forecast(yields, 2),
        "paths": model.simulate(yields, 2, 3, seed=0),
        "curve forecast": result.forecast_distribution(2),
        "simulation": result.simulate(2, 3, seed=0),
        "backtest": td.backtest(ALL["dns"](), panel, "1996-09", [1], method="two-step"),
        "description": td.describe(panel),
        "static curve": td.fit_curve(MONTHS, td.demo_panel(1).select(maturities=MONTHS).yields[0]),
    }


def record(folder):
    folder.mkdir()
    os.chdir(folder)
    Path("interface.json").write_text(
        json.dumps(interface.describe()).replace('], "', '],\n"').replace('}, "', '},\n"') + "\n"
    )
    shutil.copytree(SAVED.parents[1] / "configs", "configs")
    for name, (model, options) in FITS.items():
        result = td.fit(KINDS[model](), panel_for(model, 36), **options)
        keep(result, result.save(Path("fit", name)))
    for name, options in TRAININGS.items():
        common = "train --end 1996 --maturities 3M,2Y,5Y,30Y --starts 1 --no_report"
        command = f"{common} {options} --trainer.max_epochs 3 --trainer.logger false"
        assert main([*command.split(), "--out", f"train/{name}"]) == 0
        keep(td.load(f"train/{name}"), Path("train", name))
        for table in Path("train", name).glob("*.csv"):
            table.unlink()
    Path("others.pickle").write_bytes(pickle.dumps(others()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", td.FitWarning)
    record(SAVED / f"release-{td.__version__}")
