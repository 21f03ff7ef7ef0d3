"""Remembering the best parameters that a training run has seen."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn


def snapshot(model: nn.Module) -> dict[str, Tensor]:
    return {name: value.detach().clone() for name, value in model.state_dict().items()}


class BestPoint(Callback):
    """The lowest loss so far, with its parameters. It is part of every checkpoint."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.reset()

    def reset(self) -> None:
        self.loss = math.inf
        self.parameters: dict[str, Tensor] = {}
        #: The scores since one last gained more than the tolerance.
        self.idle = 0

    def offer(self, loss: float, tolerance: float = 0.0) -> None:
        """Note the loss at the model's current parameters."""
        self.idle = 0 if loss < self.loss - tolerance else self.idle + 1
        if loss < self.loss:
            self.keep(loss)

    def keep(self, loss: float) -> None:
        self.loss, self.parameters = loss, snapshot(self.model)

    def restore(self) -> None:
        if self.parameters:
            self.model.load_state_dict(self.parameters)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        # Ctrl-C may fall inside a line search, at a trial point.
        self.restore()

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss, "parameters": self.parameters, "idle": self.idle}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)
