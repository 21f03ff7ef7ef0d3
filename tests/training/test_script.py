"""scripts/train.py, the script to copy."""

import os
import runpy
import sys
from pathlib import Path

import pytest

import torchdns as td

SCRIPT = Path(__file__).parents[2] / "scripts" / "train.py"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def result_of(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(os, "environ", dict(os.environ))
        monkeypatch.setattr(sys, "argv", [SCRIPT.name, *arguments])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        (folder,) = tmp_path.glob("runs/script-*")
        return td.load(folder)

    return result_of


def test_files_alone_are_joined_and_trained_to_a_peak(run, tmp_path, small_panel):
    frame = small_panel.to_frame()
    frame[:60].to_csv(tmp_path / "early.csv")
    frame[60:].to_csv(tmp_path / "late.csv")
    result = run("early.csv", "late.csv")
    assert type(result.model) is td.DynamicNelsonSiegel
    assert len(result.panel) == len(frame)
    assert result.converged


def test_a_network_on_windows_of_simulated_forecasts(run):
    command = "--model neural --loss crps --lr 0.003 --validation 0.2 --window 120 --epochs 1"
    assert run(*command.split()).details["loss"] == "crps"
