"""Training on an imitation of Apple's MPS: tensors that say they are there, and have no float64."""

from functools import partial

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchdns as td
from tests.oracles import close
from torchdns.report import training_figures
from torchdns.training import FigureLogger, PanelDataModule

MPS = torch.device("mps", 0)


def is_there(tensor):
    return getattr(tensor.untyped_storage(), "on_mps", False)


class PretendMps(TorchFunctionMode):
    """Values stay on the CPU. A mark on their storage passes to whatever is made of them."""

    marked = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            answers = {"device": MPS, "is_cpu": False}
            asked = getattr(func.__self__, "__name__", "")
            return answers[asked] if asked in answers and is_there(args[0]) else func(*args)
        given = [own for own in tree_leaves((args, kwargs)) if torch.is_tensor(own)]
        there = any(map(is_there, given))
        if name in ("to", "cpu"):
            target = args[1:] if name == "to" else ("cpu",)
            kwargs.pop("copy", None)
            device, dtype, *_ = torch._C._nn._parse_to(*target, **kwargs)
            if not (target and torch.is_tensor(target[0])):
                there = is_there(args[0]) if device is None else device.type == "mps"
            else:
                there = is_there(target[0])
            output = args[0].to(dtype or args[0].dtype, copy=there != is_there(args[0]))
        else:
            if kwargs.get("device") is not None:
                there, kwargs["device"] = torch.device(kwargs["device"]).type == "mps", "cpu"
            output = func(*args, **kwargs)
        for own in filter(torch.is_tensor, tree_leaves(output) if there else ()):
            if own.dtype == torch.float64:
                raise TypeError(f"{name} made a float64 tensor on MPS")
            if not any(own is old for old in given):
                own.untyped_storage().on_mps = True
                self.marked += 1
        return output


@pytest.mark.parametrize("pooled", [False, True])
def test_training_makes_no_float64_tensor_there(train, monkeypatch, pooled):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps._get_all_available_mps_gpus", lambda: [0]
    )
    panels = [td.demo_panel(40, seed=seed) for seed in range(1 + pooled)]
    kind = td.AdaptiveNelsonSiegel if pooled else td.DynamicNelsonSiegel

    def run(accelerator, callbacks):
        return train(
            PanelDataModule(panels, validation=4 * pooled),
            kind(panels[0].maturities).float(),
            optimizer=partial(torch.optim.SGD, lr=1e-3),
            trainer={"max_epochs": 2, "accelerator": accelerator, "callbacks": callbacks},
        )

    expected = run("cpu", []).trainer.callback_metrics["train_loss"]
    with PretendMps() as mode:
        module = run("mps", [] if pooled else [FigureLogger(training_figures)])
        loss = module.trainer.callback_metrics["train_loss"].item()
        module.trainer.predict(module, module.data)
    assert mode.marked
    close(loss, expected, 1e-3)
