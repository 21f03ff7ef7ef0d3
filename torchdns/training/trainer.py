"""A Trainer set up to write a run folder."""

from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from torchdns.errors import InputError
from torchdns.files import StrPath, local_path
from torchdns.training.callbacks import PanelLossLogger, ParameterLogger, ResultSaver
from torchdns.training.checkpoints import AtomicCheckpointIO, RunCheckpoints
from torchdns.training.hyperparameters import plain
from torchdns.training.placement import GpuIfItPays

#: Where these differ from Lightning's own.
TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_MOST_EPOCHS = 500
# Ctrl-C can cut off the call that wakes the log's writer. Closing then waits for its next flush.
_FLUSH_SECONDS = 5


def make_trainer(folder: StrPath, **options: Any) -> Trainer:
    """A `Trainer` that keeps a TensorBoard log, checkpoints and the best result in `folder`.

    The options are the Trainer's own. Callbacks and plugins are added to those of the run folder.
    Without a limit on epochs, steps or time, it runs for at most 500 epochs. Unless the
    options say where to run, small work without a network stays on the CPU, even beside a GPU.
    The folder is local; a `ModelCheckpoint`, a logger and `default_root_dir` may have URLs.
    """
    if options.get("barebones"):
        raise InputError("barebones=True keeps no log and no checkpoint; use a plain Trainer")
    folder, options = local_path(folder), {**TRAINER_DEFAULTS, **options}
    parameter_logger = ParameterLogger()
    parameter_logger.settings = {f"trainer.{name}": plain(value) for name, value in options.items()}
    callbacks, plugins = (_as_list(options.pop(name, None)) for name in ("callbacks", "plugins"))

    def lacks(kind: type) -> bool:
        return not any(isinstance(given, kind) for given in callbacks + plugins)

    callbacks += [parameter_logger, PanelLossLogger(), ResultSaver(folder)]
    users = [own for own in callbacks if isinstance(own, ModelCheckpoint)]
    home = (folder / "checkpoints").resolve()
    for own in users:
        own.dirpath = own.dirpath or str(home)
    if options.get("enable_checkpointing") is not False:
        taken = any((own.dirpath, own.filename) == (str(home), "best") for own in users)
        callbacks.append(RunCheckpoints(home, best=not taken))
    if options.get("max_epochs") is None:
        limited = options.get("max_steps", -1) >= 0 or options.get("max_time") is not None
        options["max_epochs"] = -1 if limited else _MOST_EPOCHS
    if options.get("enable_progress_bar") is not False and lacks(ProgressBar):
        callbacks.append(TQDMProgressBar())
    if lacks(CheckpointIO):
        plugins.append(AtomicCheckpointIO())
    if options.get("logger") in (None, True):
        options["logger"] = TensorBoardLogger(
            folder, "tensorboard", version="", default_hp_metric=False, flush_secs=_FLUSH_SECONDS
        )
    if options.get("accelerator", "auto") == "auto":
        # Lightning would also pick Apple's MPS, which has no float64.
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        if options["accelerator"] == "cuda" and _leaves_the_device_open(options, plugins):
            options["strategy"] = GpuIfItPays()
    options["default_root_dir"] = options.get("default_root_dir") or folder
    return Trainer(callbacks=callbacks, plugins=plugins, **options)


def _leaves_the_device_open(options: dict[str, Any], plugins: list[Any]) -> bool:
    """Whether the options ask for nothing that presumes a GPU."""
    asked = options.get("strategy", "auto"), str(options["devices"]), options.get("num_nodes", 1)
    mixed = options.get("precision") not in (None, 32, 64, "32", "64", "32-true", "64-true")
    only_files = all(isinstance(plugin, CheckpointIO) for plugin in plugins)
    return asked == ("auto", "1", 1) and not mixed and only_files


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
