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
    "bonds": lambda: td.DynamicNelsonSiegel(MONTHS, noise="common"),
    "surveys": lambda: td.DynamicNelsonSiegel(MONTHS, surveys=list(td.data.demo_surveys(3))),
    "bootstrapped": lambda: td.DynamicNelsonSiegel(MONTHS),
    "resampled": lambda: td.AdaptiveNelsonSiegel(MONTHS),
}
#: The data of the kinds that take more than plain yields.
DATA = {
    "bonds": lambda: td.data.demo_bonds(24, 8),
    "surveys": lambda: panel_for("dns", 36).with_surveys(td.data.demo_surveys(36)),
    "bootstrapped": lambda: panel_for("dns", 36, gaps=0).to_zero(),
    # It ends in the middle of a month.
    "resampled": lambda: td.demo_panel(400, step="B").select(maturities=MONTHS).resample("month"),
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
    "surveys": "--surveys surveys.csv --optimizer Adam",
    "pooled": "--panels --start 2016 --end 2020 --maturities null --validation 0.2 "
    "--optimizer Adam",
}


def numbers(result):
    """What a result must go on giving."""
    held = "hold" if "covariates" in result.sample.inputs else None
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


def readings(result):
    """What rests on the kind of the data: bonds' prices, the zero curve, and a forecast's dates."""
    is_bonds = result.sample.bonds is not None
    return {
        "dates": [f"{date:%Y-%m-%d}" for date in result.forecast(2).index],
        "surveys": list(result.panel.survey_names),
        "fitted": result.fitted().iloc[-1].dropna().tolist(),
        "values": (
            result.price()["price"][-8:] if is_bonds else result.zero_curve().rates
        ).tolist(),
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
        "bonds": DATA["bonds"](),
        "panel with surveys": DATA["surveys"](),
        "bootstrapped panel": DATA["bootstrapped"](),
        "cash flows": (book := td.CashFlows([6, 60, 480], [-1.0, 3.0, -2.0], "book")),
        "zero curve": result.zero_curve(),
        "extrapolated curve": result.zero_curve(ultimate=3.3),
        "Smith-Wilson": td.smith_wilson([12, 60, 240], [2.0, 2.5, 3.0], 3.3, 720),
        "risk": result.risk(book, level=0.9, paths=200),
        "risk backtest": td.backtest_risk(model, panel, book, "1996-06", 1, 0.9, method=None),
    }


def record(folder):
    folder.mkdir()
    os.chdir(folder)
    Path("interface.json").write_text(
        json.dumps(interface.describe()).replace('], "', '],\n"').replace('}, "', '},\n"') + "\n"
    )
    shutil.copytree(SAVED.parents[1] / "configs", "configs")
    for name, (model, options) in FITS.items():
        data = DATA[model]() if model in DATA else panel_for(model, 36)
        result = td.fit(KINDS[model](), data, **options)
        keep(result, run := result.save(Path("fit", name)))
        if model in DATA:
            (run / "readings.json").write_text(json.dumps(readings(result)) + "\n")
    td.data.demo_surveys(36).to_csv("surveys.csv")
    for name, options in TRAININGS.items():
        common = "train --end 1996 --maturities 3M,2Y,5Y,30Y --starts 1 --no_report"
        command = f"{common} {options} --trainer.max_epochs 3 --trainer.logger false"
        assert main([*command.split(), "--out", f"train/{name}"]) == 0
        keep(td.load(f"train/{name}"), Path("train", name))
        for table in Path("train", name).glob("*.csv"):
            table.unlink()
        config = Path("train", name, "config.yaml")
        config.write_text(config.read_text().replace(f"{Path.cwd()}{os.sep}", ""))
    Path("others.pickle").write_bytes(pickle.dumps(others()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", td.FitWarning)
    record(SAVED / f"release-{td.__version__}")
