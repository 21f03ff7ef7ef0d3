"""URLs, and jobs that SLURM requeues: by its variables and its signal, with no cluster."""

import signal
from pathlib import Path

import pytest

import torchdns as td
from torchdns.training import LikelihoodModule

TRAIN = "train yields.csv --starts 1 --no_report --optimizer Adam --trainer.max_epochs 4"
pytestmark = pytest.mark.usefixtures("yields_csv")


@pytest.mark.parametrize(
    "command",
    [
        *(f"{verb} --out" for verb in ("fit", "train", "backtest", "forecast", "report run")),
        *("fit", "report", "forecast", "fit --config", "simulate --paths_out", "train --panels"),
    ],
)
def test_a_url_is_refused_before_any_work(cli, command):
    said = cli(command, "memory://bucket/x", ok=False)
    assert "memory://bucket/x is a URL" in said.err
    assert (said.out, [path.name for path in Path().iterdir()]) == ("", ["yields.csv"])


class Killed(BaseException):
    pass


@pytest.fixture
def job(cli, monkeypatch):
    """Run a command as a job, which is killed after `steps`. Returns the steps that it took."""
    for name, value in {
        "NTASKS": 1,
        "JOB_NAME": "j",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.signal_connector.call", lambda _: 0)
    handlers = {own: signal.getsignal(own) for own in (signal.SIGTERM, signal.SIGUSR1)}

    def run(command, number=12, restarts=0, steps=None, warned=False, ok=True):
        taken = []

        def before_a_step(module, batch, index):
            if len(taken) == steps:
                if warned:
                    signal.raise_signal(signal.SIGUSR1)
                raise Killed
            taken.append(module.global_step)

        monkeypatch.setenv("SLURM_JOB_ID", str(number))
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        monkeypatch.setattr(LikelihoodModule, "on_train_batch_start", before_a_step)
        if steps is None:
            cli(command, ok=ok)
        else:
            with pytest.raises(Killed):
                cli(command)
        for own, handler in handlers.items():
            signal.signal(own, handler)
        return taken

    return run


needs_signals = pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="SLURM needs Unix")


@needs_signals
@pytest.mark.parametrize(
    ("options", "warned"), [("--out run", True), ("--out run --overwrite", False), ("", True)]
)
def test_a_requeued_job_ends_where_an_unbroken_one_does(job, options, warned):
    job(f"{TRAIN} --out whole", number=11)
    job(f"{TRAIN} {options}", steps=2, warned=warned)
    assert job(f"{TRAIN} {options}", restarts=1) == [2, 3]
    (folder,) = [Path("run")] if options else Path("runs").iterdir()
    assert td.load(folder).outcome.trace == td.load("whole").outcome.trace


@needs_signals
@pytest.mark.parametrize("root", ["run", "memory://bucket/requeues"])
def test_the_furthest_checkpoint_of_the_job_is_taken(job, root):
    command = f"{TRAIN} --window 40 --batch_size 1 --out run --trainer.default_root_dir {root}"
    job(command, steps=4, warned=True)
    assert job(command, restarts=1, steps=3)[0] == 4
    assert job(command, restarts=2, steps=1) == [6]
    assert job(f"{command} --overwrite", number=13, steps=0) == []
    assert job(f"{command} --overwrite", number=13, restarts=1, steps=1) == [0]


@needs_signals
def test_another_job_or_command_resumes_only_if_told(job):
    job(f"{TRAIN} --out run", steps=2, warned=True)
    assert job(f"{TRAIN} --out run", number=13, restarts=1, ok=False) == []
    assert job(f"{TRAIN} --out run --seed 1", restarts=1, ok=False) == []
    onwards = f"{TRAIN} --ckpt_path run/checkpoints/last.ckpt --out next"
    assert job(onwards, number=13, steps=1) == [2]
    assert job(onwards, number=13, restarts=1) == [3]
    assert job(f"{TRAIN} --out run --overwrite", number=14, restarts=1) == [0, 1, 2, 3]
    assert not list(Path("run").glob("hpc*"))
    assert job(f"{TRAIN} --out run --overwrite", number=14) == [0, 1, 2, 3]


@needs_signals
def test_a_requeued_script_may_fit_again(job):
    fit = "fit yields.csv --method two-step --no_report --out run"
    job(fit)
    job(fit, ok=False)
    job(fit, restarts=1)
    assert td.load("run").method == "two-step"
