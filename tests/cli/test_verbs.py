import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdns as td
from tests.oracles import close

CONFIGS = Path(__file__).parents[2] / "configs"
QUICK = "--method two-step --no-report"
pytestmark = pytest.mark.usefixtures("yields_csv")


def facts(folder="run"):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("verb", ["fit", "train"])
def test_a_run_folder_from_the_demo_panel(cli, verb):
    said = cli(f"{verb} --starts 1 --out run")
    assert "simulated" in said.out
    assert said.err == ""
    result = td.load("run")
    assert facts()["converged"]
    assert (facts()["format_version"], facts()["log_likelihood"]) == (2, result.log_likelihood)
    close(pd.read_csv("run/forecast.csv", index_col=0), result.forecast(12))
    close(pd.read_csv("run/factors.csv", index_col=0), result.factors())
    close(pd.read_csv("run/parameters.csv")["estimate"], result.parameters["estimate"])
    assert "simulated" in Path("run/report.html").read_text()
    if verb == "train":
        assert set(EventAccumulator("run/tensorboard").Reload().Tags()["images"]) == {
            "factors",
            "fit",
        }
    cli(f"{verb} --config run/config.yaml --out again --no-report")
    assert facts("again")["log_likelihood"] == result.log_likelihood


@pytest.mark.parametrize(
    ("file", "best", "decay"),
    [("us_monthly_1993_2020", 2270.04, 0.0456), ("fama_bliss_1972_2000", 3184.55, 0.0778)],
)
def test_default_training_reaches_the_published_optima(cli, shared, file, best, decay):
    cli("train --out run --no-report", shared / f"{file}.csv")
    assert (facts()["converged"], facts()["backend"]) == (True, "fused")
    assert facts()["log_likelihood"] >= best
    assert round(facts()["parameters"]["decay"], 4) == decay


@pytest.mark.parametrize("config", sorted(path.stem for path in CONFIGS.glob("*.yaml")))
def test_every_config_runs(cli, small_panel, config):
    options = f"yields.csv --no-report --starts 1 --config {CONFIGS / config}.yaml"
    if config in ("dns-covariates", "yields-macro"):
        months = pd.date_range("1993-12", periods=121, freq="MS", name="date")
        pd.DataFrame({"growth": np.random.default_rng(0).normal(size=121)}, months).to_csv(
            "macro.csv"
        )
        options += " --covariates macro.csv"
    if config == "insurers":
        td.demo_panel(400, step="B").to_frame().to_csv("yields.csv")
    cpu = "--trainer.accelerator cpu --trainer.devices 1 --trainer.strategy auto"
    cli(f"train {options} --trainer.max_epochs 2 {cpu} --out trained")
    assert len(td.load("trained").trace) == 2
    if config not in ("adam", "demo", "global", "gpu", "neural"):
        said = cli(f"fit {options} --max_iterations 2 --out fitted")
        assert facts("fitted")["model"] == facts("trained")["model"]
        assert "warning: not converged" in said.err


def test_options_reach_the_data_the_model_and_the_estimator(cli):
    cli(
        "fit yields.csv --start 1995 --end 2002-06 --maturities 3M,1Y 5Y 120 --resample quarter "
        "--model afns --model.transition diagonal --model.freeze.decay 0.05 "
        "--options.tolerance 1e-3 --starts 1 --no_report --out run"
    )
    result = td.load("run")
    assert (len(result.panel), result.panel.labels, result.model.dt) == (
        30,
        ["3M", "1Y", "5Y", "10Y"],
        0.25,
    )
    close(result.model.decay, 0.05, 1e-15)


def test_resuming_goes_on_in_the_same_folder(cli):
    common = "train yields.csv --starts 1 --no-report --optimizer Adam --optimizer.lr 0.01"
    cli(f"{common} --trainer.max_epochs 5 --out whole")
    cli(f"{common} --trainer.max_epochs 2 --out run")
    resume = "--ckpt_path run/checkpoints/last.ckpt"
    assert "optimizer=Adam" in cli(f"train yields.csv {resume}", ok=False).err
    assert "other data" in cli(f"{common} --end 2002 {resume}", ok=False).err
    cli(
        "train --config run/config.yaml --trainer.max_epochs 5 --ckpt_path",
        "run/checkpoints/last.ckpt",
    )
    assert facts()["parameters"] == facts("whole")["parameters"]


def test_a_run_is_replaced_only_when_asked_and_only_by_one_that_works(cli):
    cli("train yields.csv --starts 1 --trainer.max_epochs 1 --no-report --out run")
    Path("run/notes.txt").write_text("mine")
    before = facts()
    assert "--overwrite" in cli(f"fit {QUICK} --out run", ok=False).err
    cli("train yields.csv --end 1994-02 --out run --overwrite", ok=False)
    cli("train yields.csv --window 20 --batch_size 2 --starts 1 --out run --overwrite", ok=False)
    assert facts() == before
    assert Path("run/checkpoints/last.ckpt").exists()
    cli(f"fit {QUICK} --out run --overwrite")
    assert not Path("run/checkpoints").exists()
    assert Path("run/notes.txt").read_text() == "mine"


def test_forecast_simulate_and_report(cli, small_panel):
    cli("fit yields.csv --end 2002 --starts 1 --no-report --out run")
    cli(
        "forecast run --data yields.csv --horizon 3 --maturities 3M,4Y --given 3M@2=1.5 --out",
        "table.csv",
    )
    result = td.load("run").update(small_panel)
    expected = result.forecast_distribution(
        3, maturities=[3, 48], given={"3M": {2: 1.5}}
    ).to_frame()
    close(pd.read_csv("table.csv", index_col=[0, 1]), expected)
    assert "already exists" in cli("forecast run --out table.csv", ok=False).err

    cli("simulate run --paths 500 --horizon 2 --out quantiles.csv --paths_out paths.npz")
    paths = np.load("paths.npz")
    assert (paths["yields"].shape, paths["dates"][0]) == ((500, 2, 6), "2003-01-31")
    close(
        pd.read_csv("quantiles.csv").query("quantile == 0.5")["3M"],
        np.median(paths["yields"][..., 0], 0),
    )
    cli("report run --title Mine")
    assert "<h1>Mine</h1>" in Path("run/report.html").read_text()


def test_backtest_and_describe(cli, small_panel):
    cli(
        "backtest yields.csv --start 2002 --horizons 1,3 --method two-step --out run",
        "--random_walk_weight",
        0.5,
    )
    model = td.DynamicNelsonSiegel(small_panel.maturities)
    expected = td.backtest(
        model, small_panel, "2002", [1, 3], method="two-step", random_walk_weight=0.5
    )
    close(pd.read_csv("run/scores.csv", index_col=[0, 1]), expected.scores)
    assert f"{td.describe(small_panel).explained.iloc[0]:.4f}" in cli("describe yields.csv").out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fitt", "not a verb"),
        ("fit absent.csv", "absent.csv"),
        ("fit words.csv", "maturit"),
        ("fit infinite.csv", "infinite"),
        ("fit yields.csv --end 1994-03", "too few dates"),
        ("train yields.csv --maturities 3M,1Y", "too few maturities"),
        ("fit --model nelson", "'nelson' is not known"),
        ("fit --model vasicek --model.dt 1", "contradicts the panel"),
        ("fit --model vasicek --model.shocks full", "does not apply"),
        ("fit --model yields-macro", "--covariates"),
        ("fit --model.freeze.decay -1", "must be positive"),
        ("fit --method em --options.draws 3", "no option 'draws'"),
        ("fit --method em --options.tolerance tight", "tolerance"),
        ("fit --options.method em", "method"),
        ("fit --starts x", "--starts cannot be x. Expected type int"),
        ("fit --covariate_lag 1", "no use without --covariates"),
        ("fit yields.csv --maturities 3M --model vasicek", "freeze price_of_risk"),
        ("train --trainer.precision bf16-true", "do not survive"),
        ("train --trainer.gradient_clip_val 1", "true gradient"),
        ("train --optimizer Adam --patience 2 --window 60 --batch_size 2", "needs validation"),
        ("fit --bogus 1", "--bogus"),
        ("fit --config absent.yaml", "absent.yaml"),
        (f"fit {QUICK} --out yields.csv/run", "yields.csv"),
        ("train --optimizer Nothing", "Nothing"),
        ("train --starts 1 --optimizer Adam --optimizer.lr -1", "learning rate"),
        ("train --trainer.accelerator tpu", "xla"),
        ("train --ckpt_path yields.csv", "damaged"),
        ("train --validation 400", "too few dates"),
        ("forecast absent", "no such"),
        ("report .", "holds no finished run"),
        ("backtest --horizons soon", "horizon"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(cli, command, cause):
    Path("words.csv").write_text("date,apples,pears\n2020-01-31,1,2\n2020-02-29,3,4\n")
    Path("infinite.csv").write_text("date,3M,1Y,5Y\n2020-01-31,1,2,3\n2020-02-29,1,inf,3\n")
    (line,) = cli(command, ok=False).err.splitlines()
    assert line.startswith("torchdns: error: ")
    assert cause in line
    assert not Path("runs").exists()


def test_ctrl_c_writes_the_best_point(tmp_path):
    command = "-m torchdns train yields.csv --starts 1 --optimizer Adam --trainer.max_epochs -1"
    command += " --no-report --out run"
    with subprocess.Popen(
        [sys.executable, *command.split()],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            while not (tmp_path / "run" / "checkpoints" / "last.ckpt").exists():
                assert process.poll() is None
                time.sleep(0.05)
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    result = td.load(tmp_path / "run")
    assert (process.returncode, "Traceback" in errors) == (130, False)
    assert "interrupted" in result.message
    assert result.log_likelihood >= result.trace.max() - 1e-9


def test_a_folder_of_the_users_own_is_never_cleared(cli):
    Path("project/checkpoints").mkdir(parents=True)
    for name in ("config.yaml", "checkpoints/mine.ckpt"):
        Path("project", name).write_text("mine")
    assert "did not write" in cli(f"fit {QUICK} --out project --overwrite", ok=False).err
    Path("project/config.yaml").unlink()
    cli(f"fit {QUICK} --out project --overwrite")
    assert Path("project/checkpoints/mine.ckpt").read_text() == "mine"
    assert "does not replace" in cli("backtest --out project --overwrite", ok=False).err


def test_a_disk_that_fills_up_leaves_the_earlier_run_whole(cli, monkeypatch):
    cli(f"fit {QUICK} --out run")
    before, calls = {file: file.read_bytes() for file in Path("run").iterdir()}, iter(range(99))

    def filling(descriptor):
        if next(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", filling)
    assert "No space left" in cli(f"fit yields.csv {QUICK} --out run --overwrite", ok=False).err
    assert {file: file.read_bytes() for file in Path("run").iterdir()} == before


def test_the_command_line_wins_over_a_config_in_any_order(cli):
    Path("mine.yaml").write_text(
        "data: absent.csv\nmaturities: 3M,1Y,2Y,10Y\nmodel: svensson\nend: 1999\n"
    )
    cli(f"fit yields.csv --end 2001 --config mine.yaml {QUICK} --out run")
    assert td.load("run").factors().shape == (96, 4)
    cli(f"fit --maturities 3M 1Y,10Y yields.csv {QUICK} --out other")
    assert td.load("other").panel.labels == ["3M", "1Y", "10Y"]


def test_newer_data_are_prepared_as_the_runs_were(cli, small_panel):
    quarters = pd.date_range("1993-10", periods=45, freq="QS", name="date")
    macro = pd.DataFrame({"growth": np.random.default_rng(0).normal(size=45)}, quarters)
    macro.to_csv("macro.csv")
    preparation = "--resample quarter --resample_how mean --covariate_lag 1"
    cli(f"fit yields.csv --end 2002 {preparation} --covariates macro.csv {QUICK} --out run")
    newer = "--data yields.csv --covariates macro.csv --future_covariates macro.csv"
    cli(f"forecast run {newer} --horizon 2 --out table.csv")
    whole = small_panel.resample("quarter", "mean").with_covariates(macro, lag=1)
    expected = td.load("run").update(whole).forecast(2, covariates=macro.to_numpy()[40:42])
    close(pd.read_csv("table.csv")["mean"], expected.to_numpy().ravel())
    assert "covariate_lag 1" in cli(f"forecast run {newer} --covariate_lag 0", ok=False).err
    with pytest.raises(td.InputError, match="the new data end on"):
        td.load("run").update(whole[:10])


def test_lightnings_own_limits_and_checkpoints(cli):
    common = "train yields.csv --starts 1 --no-report --optimizer Adam --out run"
    own = "--trainer.callbacks+=ModelCheckpoint --trainer.callbacks.monitor train_loss"
    cli(f"{common} {own} --trainer.max_steps 2 --trainer.precision 32")
    assert facts()["model"]["dtype"] == "float32"
    assert len(list(Path("run/checkpoints").iterdir())) == 3
    cli("train --config run/config.yaml --out run --ckpt_path last --trainer.max_steps 4")
    assert len(td.load("run").trace) == 4
