from pathlib import Path

import pandas as pd
import pytest
import yaml

import torchdns as td

pytestmark = pytest.mark.usefixtures("yields_csv")
QUICK = "train yields.csv --end 1998 --starts 1 --no-report --trainer.max_epochs 2 --out run"


def used():
    return yaml.safe_load(Path("run/config.yaml").read_text())


@pytest.mark.parametrize("name", ["dns-ar1", "dns-ar1.yaml", "configs/dns-ar1.yaml"])
def test_a_shipped_config_by_name(cli, name):
    cli(f"{QUICK} --config {name}")
    assert td.load("run").model.noise == "ar1"


def test_a_users_own_file_wins_and_an_unknown_name_lists_the_others(cli):
    Path("afns.yaml").write_text("model: vasicek\n")
    cli(f"{QUICK} --config afns.yaml")
    assert used()["model"]["name"] == "vasicek"
    assert "nor one of adam, adaptive, afns" in cli("fit --config dns-ar2", ok=False).err


@pytest.mark.parametrize(
    ("more", "kind", "search"),
    [
        ("", "LBFGS", "strong_wolfe"),
        ("--optimizer SGD", "SGD", None),
        ("--config adam", "Adam", None),
    ],
)
def test_a_rate_before_any_optimiser_is_named(cli, more, kind, search):
    cli(f"{QUICK} --optimizer.lr 0.25 {more}")
    optimizer = used()["optimizer"]
    assert optimizer["class_path"] == f"torch.optim.{kind}"
    assert (optimizer["init_args"]["lr"], optimizer["init_args"].get("line_search_fn")) == (
        0.25,
        search,
    )


def test_a_schedulers_monitor_and_interval(cli):
    plateau = f"{QUICK} --overwrite --optimizer Adam --lr_scheduler ReduceLROnPlateau"
    assert "monitors val_loss" in cli(f"{plateau} --lr_scheduler.monitor val_loss", ok=False).err
    cli(f"{plateau} --lr_scheduler.monitor val_loss --validation 6 --lr_scheduler.interval step")
    resume = "train --config run/config.yaml --out run --ckpt_path last"
    assert "scheduler_interval=step" in cli(f"{resume} --scheduler_interval epoch", ok=False).err


@pytest.mark.filterwarnings("always")
def test_a_run_resumes_on_its_own_rows_if_the_file_now_gains_empty_ones(cli, monkeypatch):
    frame = td.demo_panel(60).to_frame()
    frame.index = pd.bdate_range("2020-01-01", periods=90).delete(slice(20, 50))
    frame.to_csv("yields.csv")
    with monkeypatch.context() as earlier:
        months = td.demo_panel().maturities
        unfilled = td.YieldPanel(frame.to_numpy(), months, frame.index)
        earlier.setattr("torchdns.cli.train.read_panels", lambda options: [unfilled])
        cli("train yields.csv --starts 1 --no-report --trainer.max_epochs 2 --out run")
    resume = "train --config run/config.yaml --out run --ckpt_path last --trainer.max_epochs 3"
    said = cli(resume).err
    assert "its own 60 rows; a new one would have 90" in said
    assert said.count("the panel skips") == 1
    assert len(td.load("run").panel) == 60

    (frame + 0.01).to_csv("yields.csv")
    assert "other data" in cli(resume, ok=False).err


def test_a_run_with_averaging_repeats_from_its_config(cli):
    average = "--trainer.callbacks+=StochasticWeightAveraging --trainer.callbacks.swa_lrs 0.01"
    cli(f"{QUICK} --optimizer Adam {average}")
    cli("train --config run/config.yaml --out again")
    assert td.load("again").log_likelihood == td.load("run").log_likelihood


def test_the_gpu_config_ends_at_the_peak_that_it_starts_from(cli, shared):
    cpu = "--trainer.accelerator cpu --trainer.devices 1 --trainer.strategy auto"
    options = f"--config gpu {cpu} --trainer.max_epochs 10 --starts 3 --no-report --out run"
    cli(f"train {options}", shared / "us_monthly_1993_2020.csv")
    assert td.load("run").log_likelihood >= 2270.04
