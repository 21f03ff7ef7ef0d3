"""Knowing a SLURM job's own work again, when the job is requeued and its script starts over."""

import hashlib
import json
import os

from jsonargparse import Namespace

_NO_PART_OF_THE_WORK = ("config", "out", "overwrite", "no_report")
_LIMITS = ("trainer.max_epochs", "trainer.max_steps", "trainer.max_time")


def job_name(options: Namespace) -> str | None:
    """The job's number, which a requeue keeps, and a digest that tells its commands apart."""
    if not (number := os.environ.get("SLURM_JOB_ID")):
        return None
    settings = options.clone()
    # In a folder that is named, another limit only makes the same run longer.
    for name in (*_NO_PART_OF_THE_WORK, *(_LIMITS if options.out else ())):
        settings.pop(name, None)
    digest = hashlib.sha256(json.dumps(settings.as_dict(), default=str).encode())
    return f"job{number}-{digest.hexdigest()[:8]}"


def was_restarted() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")
