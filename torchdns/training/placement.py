"""Choosing between the CPU and a GPU, once the model and the data are known."""

from typing import Any

import torch
from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchdns.estimation.parameters import free_count
from torchdns.kalman.backends import suits_the_kernel
from torchdns.training.base import TrainingModule
from torchdns.training.data import PanelDataModule


class GpuIfItPays(SingleDeviceStrategy):
    """The first GPU; but the CPU for a model without a network whose steps suit the CPU kernel."""

    @property
    def root_device(self) -> torch.device:
        return torch.device("cpu" if isinstance(self.accelerator, CPUAccelerator) else "cuda:0")

    def setup_environment(self) -> None:
        module: Any = self.lightning_module
        small = _is_small(module, module.trainer.datamodule)
        self.accelerator = CPUAccelerator() if small else CUDAAccelerator()
        if small:
            module.trainer.print(
                "Running on the CPU: the work is small and has no network, so a GPU would mostly "
                "wait. Set the trainer's accelerator to cuda to use it anyway."
            )
        super().setup_environment()


@torch.no_grad()
def _is_small(module: Any, data: Any) -> bool:
    if not (isinstance(module, TrainingModule) and isinstance(data, PanelDataModule)):
        return False
    model = module.model
    if model.backend == "scan" or free_count(model) > free_count(model, networks=False):
        return False
    module._bind(data)
    batch = next(iter(data.train_dataloader()))
    system, observations, *_ = model._pose(batch.observations, None, batch.inputs)
    return suits_the_kernel(system, observations)
