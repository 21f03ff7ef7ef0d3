"""Resuming a requeued SLURM job from a checkpoint of its own, and from no other job's.

Before a requeue, Lightning saves `hpc_ckpt_N.ckpt` in the trainer's `default_root_dir`. Left to
itself, it resumes the last such file that it finds there, whichever job wrote it.
"""

import fnmatch
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from torchdns.errors import ReadError
from torchdns.files import StrPath
from torchdns.training.checkpoints import AtomicCheckpointIO, file_system

_KEY = "torchdns_job"


class JobStamp(Callback):
    """Names the job in every checkpoint."""

    def __init__(self, job: str) -> None:
        self.job = job

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[_KEY] = self.job


def start_afresh(trainer: Trainer) -> None:
    """Keep the trainer from looking for a checkpoint to resume."""
    # What setting `trainer.ckpt_path` does; but that takes no None.
    trainer._checkpoint_connector._user_managed = True


def latest_checkpoint(job: str, folder: Path, root: StrPath) -> str | None:
    """The job's furthest checkpoint: the run's last, or one that a requeue left in `root`.

    In a tie it is the run's. A signal may fall inside a step, at a line search's trial point.
    """
    system = file_system(root)
    listed = system.ls(str(root), detail=False) if system.exists(str(root)) else []
    names = fnmatch.filter((Path(path).name for path in listed), "hpc_ckpt_*.ckpt")
    paths = [str(last) for last in folder.glob("checkpoints/last.ckpt")]
    paths += [f"{str(root).rstrip('/')}/{name}" for name in sorted(names)]
    steps = {}
    for path in paths:
        try:
            checkpoint = AtomicCheckpointIO().load_checkpoint(path)
        except ReadError as error:
            warnings.warn(f"{error}, so the job does not go on from it", stacklevel=1)
            continue
        if checkpoint.get(_KEY) == job:
            steps[path] = checkpoint["global_step"]
    return max(steps, key=steps.__getitem__, default=None)
