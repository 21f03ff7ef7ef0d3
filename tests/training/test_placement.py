"""Where `make_trainer` puts the work on a machine that has a GPU."""

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator

import torchdns as td
from tests.examples import MONTHS
from torchdns.kalman import backends
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer


class ReachedTheGpu(Exception):
    pass


@pytest.fixture
def run(monkeypatch, tmp_path, small_panel):
    def set_up(accelerator, device):
        raise ReachedTheGpu

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", list)
    for package in ("pytorch", "fabric"):
        monkeypatch.setattr(f"lightning.{package}.accelerators.cuda.num_cuda_devices", lambda: 1)
    monkeypatch.setattr(CUDAAccelerator, "setup_device", set_up)
    monkeypatch.setattr(CUDAAccelerator, "teardown", lambda accelerator: None)

    def fit(model=None, **options):
        module = LikelihoodModule(model or td.DynamicNelsonSiegel(MONTHS), starts=1)
        trainer = make_trainer(tmp_path, max_epochs=1, enable_progress_bar=False, **options)
        trainer.fit(module, PanelDataModule(small_panel))
        return module

    return fit


def test_small_work_stays_on_the_cpu_and_says_so(run, capsys):
    assert len(run().result().trace) == 1
    assert "Running on the CPU" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options",
    [
        {"model": td.NeuralNelsonSiegel(MONTHS)},
        {"model": td.DynamicNelsonSiegel(MONTHS, backend="scan")},
        {"accelerator": "cuda"},
        {"devices": [0]},
    ],
)
def test_a_network_or_a_wish_gets_the_gpu(run, options):
    with pytest.raises(ReachedTheGpu):
        run(**options)


def test_large_work_gets_the_gpu(run, monkeypatch):
    monkeypatch.setattr(backends, "_MOST_KERNEL_WORK", 120 * 6 * 9 - 1)
    with pytest.raises(ReachedTheGpu):
        run()
