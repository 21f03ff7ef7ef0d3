"""Bringing a run's record back from the process that a spawning strategy trained in.

Lightning sends the first process only the module's state dict, so the record travels in that.
"""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, Trainer

from torchdns.training.data import PanelDataModule

_KEY = "torchdns_handover"


class Handover(Callback):
    """Adds the record to the state dict of a worker that is about to end."""

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if stage != "fit" or not hasattr(trainer.strategy.launcher, "get_extra_results"):
            return
        record = {
            "history": pl_module.history,
            "stop_reason": pl_module.stop_reason,
            "best": pl_module.best.state_dict(),
            "data": pl_module.data and pl_module.data.token,
        }
        pl_module.register_state_dict_post_hook(
            lambda _, state, *rest: state.update({_KEY: record})
        )


def take_over(module: Any, state: Mapping[str, Any]) -> bool:
    """Give `module` the record in a worker's state dict. Returns whether there was one."""
    if (record := state.get(_KEY)) is None:
        return False
    module.history, module.stop_reason = record["history"], record["stop_reason"]
    module.best.load_state_dict(record["best"])
    module.data = PanelDataModule.by_token.get(record["data"])
    if module.data is not None:
        module._bind(module.data)
    return True
