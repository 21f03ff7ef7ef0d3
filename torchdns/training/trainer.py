"""A Trainer set up to write a run folder."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO

from torchdns.files import StrPath
from torchdns.training.callbacks import ParameterLogger, ResultSaver
from torchdns.training.checkpoints import AtomicCheckpointIO

#: Where these differ from Lightning's own.
TRAINER_DEFAULTS: dict[str, Any] = {
    "devices": 1,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_MOST_EPOCHS = 500


class _LastCheckpoint(ModelCheckpoint):
    """Always the same file, so it has no state: that would only tie a checkpoint to its path."""

    def state_dict(self) -> dict[str, Any]:
        return {}


def make_trainer(folder: StrPath, **options: Any) -> Trainer:
    """A `Trainer` that keeps a TensorBoard log, a checkpoint and the best result in `folder`.

    The options are the Trainer's own. Callbacks and plugins are added to those of the run folder.
    Without a limit on epochs, steps or time, it runs for at most 500 epochs.
    """
    folder, options = Path(folder), {**TRAINER_DEFAULTS, **options}
    callbacks, plugins = (_as_list(options.pop(name, None)) for name in ("callbacks", "plugins"))

    def lacks(kind: type) -> bool:
        return not any(isinstance(given, kind) for given in callbacks + plugins)

    callbacks += [ParameterLogger(), ResultSaver(folder)]
    for own in callbacks:
        if isinstance(own, ModelCheckpoint) and own.dirpath is None:
            own.dirpath = str((folder / "checkpoints").resolve())
    if options.get("enable_checkpointing") is not False:
        callbacks.append(
            _LastCheckpoint(
                folder / "checkpoints",
                "last",
                save_on_train_epoch_end=True,
                enable_version_counter=False,
            )
        )
    if options.get("max_epochs") is None:
        limited = options.get("max_steps", -1) >= 0 or options.get("max_time") is not None
        options["max_epochs"] = -1 if limited else _MOST_EPOCHS
    if options.get("enable_progress_bar") is not False and lacks(ProgressBar):
        callbacks.append(TQDMProgressBar())
    if lacks(CheckpointIO):
        plugins.append(AtomicCheckpointIO())
    if options.get("logger") in (None, True):
        options["logger"] = TensorBoardLogger(
            folder, "tensorboard", version="", default_hp_metric=False
        )
    if options.get("accelerator", "auto") == "auto":
        # Lightning would also pick Apple's MPS, which has no float64.
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    options["default_root_dir"] = options.get("default_root_dir") or folder
    return Trainer(callbacks=callbacks, plugins=plugins, **options)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
