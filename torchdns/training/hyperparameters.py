"""A run's settings as plain values, for a logger's table of hyperparameters."""

import inspect
from collections.abc import Mapping
from datetime import timedelta
from numbers import Number
from os import PathLike
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer

from torchdns.models.parts.settings import assigned_settings
from torchdns.training.base import TrainingModule

# Under these names a Trainer has other things than its arguments.
_NO_SETTINGS = ("accelerator", "strategy", "logger", "callbacks", "profiler", "default_root_dir")


def run_settings(
    trainer: Trainer, module: TrainingModule, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of the optimiser, the scheduler and the trainer are named as on the command line."""
    (optimizer,) = trainer.optimizers
    parts = {
        "optimizer": _optimizer_settings(optimizer),
        "lr_scheduler": _scheduler_settings(trainer, module),
        "trainer": _kept_arguments(trainer, _NO_SETTINGS),
    }
    settings = {f"{part}.{name}": parts[part][name] for part in parts for name in parts[part]}
    if trainer.lr_scheduler_configs:
        settings["lr_scheduler"] = trainer.lr_scheduler_configs[0].scheduler
    return {
        "model": type(module.model).__name__,
        **module.model.hyperparameters,
        **assigned_settings(module.model),
        **_network_settings(module),
        **module.hparams,
        "optimizer": type(optimizer).__name__,
        "lr": module.lr or optimizer.defaults.get("lr"),
        **({"data": module.data.samples[0].name, **module.data.hparams} if module.data else {}),
        **{
            name: plain(value) for name, value in {**settings, **given}.items() if value is not None
        },
    }


def plain(value: Any) -> Any:
    """Numbers, text and lists of those. Any other object is known by its name, or its class's."""
    if isinstance(value, Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return str({name: plain(item) for name, item in value.items()})
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str):
        return getattr(value, "value", value)  # Lightning turns some words into enumerations.
    if isinstance(value, PathLike | timedelta):
        return str(value)
    if value is None or isinstance(value, Number):
        return value
    return getattr(value, "__name__", type(value).__name__)


def _network_settings(module: TrainingModule) -> dict[str, Any]:
    if (holder := module.model._input_network) is None:
        return {}
    return {"network": type(holder.network).__name__, "context": holder.context}


def _optimizer_settings(optimizer: Optimizer) -> dict[str, Any]:
    """With several groups of parameters, a setting that differs among them is a list."""
    settings = {name: value for name, value in optimizer.defaults.items() if name != "lr"}
    groups = optimizer.param_groups
    if len(groups) > 1:
        for name in optimizer.defaults:
            values = [plain(group.get(f"initial_{name}", group[name])) for group in groups]
            settings[name] = values[0] if values.count(values[0]) == len(values) else values
    return settings


def _scheduler_settings(trainer: Trainer, module: TrainingModule) -> dict[str, Any]:
    if not trainer.lr_scheduler_configs:
        return {}
    scheduler = trainer.lr_scheduler_configs[0].scheduler
    # Some schedulers keep their arguments in the optimiser's groups, and some not at all.
    group, names = trainer.optimizers[0].param_groups[0], inspect.signature(type(scheduler))
    return {
        **{name: group[name] for name in names.parameters if name in group},
        **_kept_arguments(scheduler, ("optimizer", "last_epoch")),
        **getattr(module.make_scheduler, "keywords", {}),
        "interval": module.scheduler_interval,
        "monitor": module.scheduler_monitor,
    }


def _kept_arguments(instance: Any, left_out: tuple[str, ...]) -> dict[str, Any]:
    """The arguments of its class that it has as attributes."""
    names = [name for name in inspect.signature(type(instance)).parameters if name not in left_out]
    return {name: getattr(instance, name) for name in names if hasattr(instance, name)}
