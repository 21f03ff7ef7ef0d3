"""Several processes, and processes that die."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import torchdns as td
from tests.examples import MONTHS
from tests.oracles import close
from tests.training import distributed
from torchdns.cli.main import main
from torchdns.training import (
    AtomicCheckpointIO,
    LikelihoodModule,
    PanelDataModule,
    ResultSaver,
    make_trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")


@pytest.mark.parametrize("kind", ["dns", "adaptive", "forecasts"])
def test_two_processes_end_where_one_does(tmp_path, kind):
    distributed.train(tmp_path / "one", 1, kind)
    environment = {name: value for name, value in os.environ.items() if name != "MASTER_PORT"}
    # The script imports from the tests.
    paths = [str(Path(__file__).parents[2]), *environment.get("PYTHONPATH", "").split(os.pathsep)]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    subprocess.run(
        [sys.executable, distributed.__file__, tmp_path / "two", "2", kind],
        check=True,
        timeout=300,
        env=environment,
    )
    folders = tmp_path / "one", tmp_path / "two"
    build = distributed.with_a_network if kind == "forecasts" else lambda: None
    one, two = (td.load(folder, build()) for folder in folders)
    steps = [
        torch.load(folder / "checkpoints/last.ckpt")["torchdns"]["history"]["trace"]
        for folder in folders
    ]
    assert len(steps[0]) == 16
    close(*steps, 1e-9)
    logs, shared_logs = (torch.load(folder / "logs.pt") for folder in folders)
    assert ("val_crps/3_random_walk" in logs) == (kind == "forecasts")
    close([shared_logs[name] for name in logs], list(logs.values()), 1e-6)
    close(
        parameters_to_vector(two.model.parameters()),
        parameters_to_vector(one.model.parameters()),
        1e-6,
    )


def test_lbfgs_is_refused_on_several_processes(tmp_path, capsys):
    command = "train --trainer.accelerator cpu --trainer.devices 2 --trainer.strategy ddp --out"
    assert main([*command.split(), str(tmp_path / "run")]) == 1
    assert "not safe under DDP" in capsys.readouterr().err


def kill_after(work, ready, seconds):
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    try:
        while not ready.exists():
            assert process.is_alive()
            time.sleep(0.002)
        time.sleep(seconds)
    finally:
        process.kill()
        process.join()
    assert process.exitcode == -signal.SIGKILL


@pytest.mark.parametrize("seed", range(5))
def test_a_killed_run_opens_and_resumes(train, small_panel, tmp_path, seed):
    run = partial(train, optimizer=partial(torch.optim.Adam, lr=0.01))
    checkpoint = tmp_path / "run" / "checkpoints" / "last.ckpt"
    endless = {"max_epochs": -1, "callbacks": ResultSaver(tmp_path / "run", seconds=0)}
    run(folder="warm", trainer={"max_epochs": 1})
    kill_after(
        partial(run, trainer=endless), checkpoint, np.random.default_rng(seed).uniform(0, 0.3)
    )
    assert not td.load(tmp_path / "run").converged
    best = LikelihoodModule.load_from_checkpoint(checkpoint.with_name("best.ckpt"))
    assert best.model.log_prob(small_panel.yields) >= max(best.history["trace"]) - 1e-9
    epochs = {"max_epochs": AtomicCheckpointIO().load_checkpoint(checkpoint)["epoch"] + 3}
    resumed, whole = run(ckpt_path=checkpoint, trainer=epochs), run(folder="whole", trainer=epochs)
    assert resumed.history["trace"] == whole.history["trace"]


def test_a_killed_save_leaves_a_whole_result(small_panel, tmp_path):
    results = [
        td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel[:rows], "two-step")
        for rows in (100, 120)
    ]

    def save_for_ever(folder):
        while True:
            for result in results:
                result.save(folder, overwrite=True)

    for attempt, seconds in enumerate(np.random.default_rng(0).uniform(0, 0.05, 15)):
        folder = tmp_path / str(attempt)
        kill_after(partial(save_for_ever, folder), folder / "model.safetensors", seconds)
        assert any(td.load(folder).factors().equals(result.factors()) for result in results)


def test_a_result_comes_back_from_forked_processes(tmp_path):
    def run(folder, **options):
        module = LikelihoodModule(td.DynamicNelsonSiegel(MONTHS), torch.optim.Adam, starts=1)
        trainer = make_trainer(tmp_path / folder, max_epochs=3, accelerator="cpu", **options)
        panels = [td.demo_panel(40, seed).select(maturities=MONTHS) for seed in range(3)]
        trainer.fit(module, PanelDataModule(panels, validation=6))
        return module

    one, two = run("one"), run("two", strategy="ddp_fork", devices=2)
    assert list(two.state_dict()) == list(one.state_dict())
    assert two.stop_reason == one.stop_reason
    close(two.best.loss, one.best.loss, 1e-6)
    for result in (two.result(), td.load(tmp_path / "two")):
        close(result.trace, one.result().trace, 1e-9)
        close(result.log_likelihood, one.result().log_likelihood, 1e-6)
