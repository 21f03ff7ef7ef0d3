"""Checkpoints that are whole or absent, and that open without unpickling code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from torchdns.errors import ReadError
from torchdns.files import write_atomically


class AtomicCheckpointIO(CheckpointIO):
    """A Trainer plugin for local files. Lightning's own may copy across file systems."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        if not Path(path).is_file():
            raise ReadError(f"{path}: no such checkpoint")
        try:
            with zipfile.ZipFile(path) as archive:
                # Torch does not check its archives' checksums.
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile
            checkpoint: dict[str, Any] = torch.load(path, map_location or "cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, ValueError, EOFError):
            raise ReadError(f"{path} is damaged, or is not a checkpoint of plain values") from None
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
