"""Locked files and local encodings, imitated."""

import io
import re
import shutil
import sys
from pathlib import Path

import pytest

import torchdns as td
from tests.locks import contents, lock
from torchdns.cli.main import main
from torchdns.training import LikelihoodModule

FIT = "fit yields.csv --method two-step --no_report"
TRAIN = "train yields.csv --starts 1 --no_report --trainer.max_epochs 1"
BACKTEST = "backtest yields.csv --method two-step --no_report --horizons 1 --start 2002-06"
pytestmark = pytest.mark.usefixtures("yields_csv")


def new_run(error):
    return Path(re.search(r"The new run is in (\S+)", error)[1])


@pytest.mark.parametrize(
    ("first", "second", "held"),
    [
        (FIT, FIT, "forecast.csv"),
        (FIT, FIT, "model.safetensors"),
        (TRAIN, FIT, "checkpoints/last.ckpt"),
        (TRAIN, TRAIN, "parameters.csv"),
        (FIT, TRAIN, "result.json"),
        (BACKTEST, BACKTEST, "scores.csv"),
    ],
)
def test_a_locked_file_leaves_both_runs_whole(cli, monkeypatch, first, second, held):
    cli(f"{first} --out run")
    cli(f"{second} --maturities 3M,1Y,5Y,10Y --out expected")
    before = contents("run")
    lock(monkeypatch, f"run/{held}")
    error = cli(f"{second} --maturities 3M,1Y,5Y,10Y --out run --overwrite", ok=False).err
    assert str(Path("run", held)) in error
    assert contents("run") == before
    kept, expected = contents(new_run(error)), contents("expected")
    assert len(kept) == len(expected)
    assert all(kept[name] == expected[name] for name in expected if name.endswith(".csv"))


def test_a_resumed_run_leaves_the_locked_one_whole(cli, monkeypatch):
    cli(f"{TRAIN} --out run")
    before = contents("run")
    lock(monkeypatch, "run/forecast.csv")
    error = cli(f"{TRAIN} --trainer.max_epochs 2 --out run --ckpt_path last", ok=False).err
    assert contents("run") == before
    assert len(td.load(new_run(error)).outcome.trace) == 2


def test_a_file_that_is_closed_during_training_is_replaced(cli, monkeypatch):
    cli(f"{TRAIN} --out run")
    names, locked = (
        {path.name for path in Path("run").iterdir()},
        lock(monkeypatch, "run/factors.csv"),
    )
    monkeypatch.setattr(LikelihoodModule, "on_train_end", lambda self: locked.clear())
    assert "close the file" in cli(f"{TRAIN} --end 2000 --out run --overwrite").err
    assert {path.name for path in Path("run").iterdir()} == names
    assert len(td.load("run").panel) == 84
    assert len(list(Path("run").glob("tensorboard/events*"))) == 1


def test_a_file_that_is_opened_during_training_drops_no_work(cli, monkeypatch):
    locked = lock(monkeypatch)
    held = Path("run/result.json").absolute()
    monkeypatch.setattr(LikelihoodModule, "on_train_end", lambda self: locked.add(held))
    error = cli(f"{TRAIN} --trainer.max_epochs 2 --out run", ok=False).err
    assert len(td.load(new_run(error)).outcome.trace) == 2


@pytest.fixture
def cp1252(monkeypatch):
    real = open

    def as_on_windows(file, mode="r", buffering=-1, encoding=None, *rest, **more):
        if "b" not in mode and encoding in (None, "locale"):
            encoding = "cp1252"
        return real(file, mode, buffering, encoding, *rest, **more)

    monkeypatch.setattr("builtins.open", as_on_windows)
    monkeypatch.setattr(io, "open", as_on_windows)
    monkeypatch.setattr("locale.getencoding", lambda: "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_whatever_the_locale(cli, cp1252, encoding):
    shutil.move("yields.csv", "José.csv")
    Path("mine.yaml").write_text("data: José.csv\r\nmethod: two-step\r\n", encoding)
    assert ("not UTF-8" in cli("fit --config mine.yaml --no_report --out a").err) == (
        encoding == "cp1252"
    )
    cli("fit --config a/config.yaml --out b")
    assert td.load("b").panel.name == "José.csv"


def test_a_config_that_another_option_names(cli, cp1252):
    Path("trainer.yaml").write_text("default_root_dir: 国債", "utf-8-sig")
    cli(f"{TRAIN} --trainer trainer.yaml --out run")
    assert "default_root_dir: 国債" in Path("run/config.yaml").read_text("utf-8")


def test_a_config_in_no_known_encoding_is_named(cli, cp1252):
    Path("mine.yaml").write_bytes(b"data: \x81.csv")
    assert "mine.yaml is not UTF-8" in cli("fit --config mine.yaml", ok=False).err


@pytest.mark.parametrize("encoding", ["cp1252", "cp932"])
def test_output_takes_any_character(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    shutil.move("yields.csv", "국채.csv")
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["describe", "국채.csv"]) == 0
    assert rb"\uad6d\ucc44.csv" in stream.buffer.getvalue()
    with pytest.raises(SystemExit):
        main(["fit", "국채.csv", "--print_config"])
    assert "국채.csv".encode() in stream.buffer.getvalue()
