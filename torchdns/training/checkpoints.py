"""A run's checkpoints, which are whole or absent, and open without unpickling code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import CheckpointIO

from torchdns.errors import InputError, ReadError
from torchdns.files import StrPath, is_url, write_atomically


class RunCheckpoints(ModelCheckpoint):
    """Writes `last.ckpt` after each epoch, and `best.ckpt` whenever the best point has changed.

    It is a `ModelCheckpoint` so that Lightning finds the files for `ckpt_path="best"` and `"last"`.
    """

    def __init__(self, folder: Path, best: bool) -> None:
        super().__init__(folder, save_top_k=0, save_on_train_epoch_end=True)
        self._written = None
        self.best_model_path = str(Path(str(self.dirpath), "best.ckpt")) if best else ""
        self.last_model_path = str(Path(str(self.dirpath), "last.ckpt"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._write_best(trainer, pl_module)
        self._write(trainer, self.last_model_path)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._written = None
        self._write_best(trainer, pl_module)

    def state_dict(self) -> dict[str, Any]:
        # The files are always the same. A state would only tie a checkpoint to its folder.
        return {}

    def _write_best(self, trainer: Trainer, module: Any) -> None:
        if self.best_model_path and module.best.parameters is not self._written:
            self._written = module.best.parameters
            self.best_model_score = torch.tensor(module.best.loss, dtype=torch.float64)
            with module.best.in_the_model():
                self._write(trainer, self.best_model_path)

    def _write(self, trainer: Trainer, path: str) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        trainer.save_checkpoint(path, weights_only=False)
        if trainer.is_global_zero:
            for logger in trainer.loggers:
                logger.after_save_checkpoint(self)


class AtomicCheckpointIO(CheckpointIO):
    """A Trainer plugin that replaces a local file in one step, and reaches a URL through fsspec.

    Lightning's own may copy a local file across file systems.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        if is_url(path):
            system = file_system(path)
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
            with system.transaction, system.open(path, "wb") as file:
                file.write(content.getvalue())
        else:
            path = Path(path).expanduser()
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        system = file_system(path)
        if not system.isfile(str(path)):
            raise ReadError(f"{path}: no such checkpoint")
        content = io.BytesIO(system.cat_file(str(path)))
        try:
            with zipfile.ZipFile(content) as archive:
                # Torch does not check its archives' checksums.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            content.seek(0)
            return torch.load(content, map_location or "cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, ValueError, EOFError):
            raise ReadError(f"{path} is damaged, or is not a checkpoint of plain values") from None

    def remove_checkpoint(self, path: Any) -> None:
        if (system := file_system(path)).exists(str(path)):
            system.rm_file(str(path))


def file_system(path: StrPath) -> Any:
    """The fsspec file system of a URL or a local path."""
    if not is_url(path):
        return get_filesystem("")
    if "://" not in str(path):
        raise InputError(f"{path} is a URL that has lost a slash; give it as a str, not a Path")
    try:
        return get_filesystem(str(path))
    except (ImportError, ValueError) as error:
        raise InputError(f"cannot reach {path}: {error}") from None
