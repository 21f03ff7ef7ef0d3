"""The folder that a verb writes: choosing it, and replacing an earlier run in it."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.runs.jobs import job_name, was_restarted
from torchdns.errors import InputError
from torchdns.files import is_locked, replace_together, spare_folder, write_atomically

CONFIG_FILE, REPORT_FILE, PANELS_FILE = "config.yaml", "report.html", "panels.csv"
CURVES_FILE, PRICES_FILE = "zero_curves.csv", "bond_errors.csv"
_MARK, _JOB_MARK = "# Written by ", "# For SLURM's "
# What an earlier run may have left, besides the saved result, which is only ever replaced.
_TABLES = (
    "parameters.csv",
    "factors.csv",
    "forecast.csv",
    "forecast_intervals.csv",
    CURVES_FILE,
    PRICES_FILE,
    PANELS_FILE,
    REPORT_FILE,
)
_REQUEUE_CHECKPOINTS = "hpc_ckpt_*.ckpt"
_TRAINING = (
    "tensorboard/events.out.tfevents.*",
    "tensorboard/hparams.yaml",
    "checkpoints/*.ckpt",
    _REQUEUE_CHECKPOINTS,
)


def add_output_arguments(parser: ArgumentParser, report: bool = True) -> None:
    group = parser.add_argument_group("Output")
    group.add_argument(
        "--out", type=str | None, help="The folder to write; by default a new one under runs/."
    )
    group.add_argument(
        "--overwrite", action="store_true", help="Replace what an earlier run wrote there."
    )
    if report:
        group.add_argument("--no_report", action="store_true", help=f"Skip {REPORT_FILE}.")


def written_by(folder: Path) -> str | None:
    """The verb whose run the folder holds, if any."""
    first = _config_text(folder).partition("\n")[0]
    return first.split()[-1] if first.startswith(f"{_MARK}torchdns ") else None


def is_requeued(folder: Path, options: Namespace) -> bool:
    """Whether this command of this SLURM job began the folder's run, and has been started again."""
    job = job_name(options)
    is_own = job is not None and f"{_JOB_MARK}{job}" in _config_text(folder).splitlines()
    return is_own and (was_restarted() or any(folder.glob(_REQUEUE_CHECKPOINTS)))


def named_folder(options: Namespace, verb: str) -> Path:
    """`--out`; or else a new folder, or the one that a requeued job began."""
    if options.out:
        return Path(options.out)
    name = verb if verb == "backtest" else options.model.name
    stem = f"runs/{name}-{job_name(options) or time.strftime('%Y%m%d-%H%M%S')}"
    paths = (Path(stem if count == 1 else f"{stem}-{count}") for count in range(1, 1000))
    return next(path for path in paths if not path.exists() or is_requeued(path, options))


def choose_folder(options: Namespace, verb: str) -> Path:
    """The output folder, checked before any work is done. It is not created yet."""
    from torchdns.estimation.storage import check_destination

    folder = named_folder(options, verb)
    check_destination(folder, options.overwrite or is_requeued(folder, options), "--overwrite")
    earlier = written_by(folder)
    if (folder / CONFIG_FILE).exists() and earlier is None:
        raise InputError(
            f"{folder} has a {CONFIG_FILE} that torchdns did not write; choose another"
        )
    if earlier and (earlier == "backtest") != (verb == "backtest"):
        raise InputError(f"{folder} holds a run of {earlier}, which {verb} does not replace")
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"cannot write {folder}: {nearest} is not a writable folder")
    return folder


def locked_file(folder: Path) -> Path | None:
    """A file of the folder's run that another program holds open, as Excel does on Windows."""
    from torchdns.estimation.storage import FACTS_FILE, MODEL_FILE

    kept = [folder / name for name in (CONFIG_FILE, FACTS_FILE, MODEL_FILE)]
    files = [*filter(Path.is_file, kept), *_earlier_files(folder, resumed=False)]
    return next(filter(is_locked, files), None)


def clear_earlier_run(folder: Path) -> None:
    _replace_run(folder, {}, resumed=False)


@contextmanager
def staged(folder: Path, resumed: bool = False) -> Iterator[Path]:
    """A place to write a run, whose files replace the earlier run's only once all are there."""
    stage = spare_folder(folder)
    try:
        yield stage
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        raise
    move_in(stage, folder, resumed)


def move_in(stage: Path, folder: Path, resumed: bool) -> None:
    """Replace the folder's run by the one in `stage`; if any file resists, both stay whole.

    A run that is `resumed` keeps the folder's checkpoints and log.
    """
    from torchdns.estimation.storage import MODEL_FILE

    files = sorted(filter(Path.is_file, stage.rglob("*")), key=lambda file: file.name != MODEL_FILE)
    try:
        _replace_run(folder, {folder / file.relative_to(stage): file for file in files}, resumed)
    except OSError as error:
        hint = "; is it open in another program? Nothing was replaced"
        cause = f"{error.strerror}{hint if isinstance(error, PermissionError) else ''}"
        raise OSError(error.errno, f"{cause}. The new run is in {stage}") from None
    shutil.rmtree(stage, ignore_errors=True)


def _replace_run(folder: Path, sources: dict[Path, Path], resumed: bool) -> None:
    outdated = [file for file in _earlier_files(folder, resumed) if file not in sources]
    for path in sources:
        path.parent.mkdir(parents=True, exist_ok=True)
    replace_together({**sources, **dict.fromkeys(outdated)})
    for inner in {file.parent for file in outdated} - {folder}:
        with suppress(OSError):  # It holds other files.
            inner.rmdir()


def _earlier_files(folder: Path, resumed: bool) -> list[Path]:
    patterns = (*_TABLES, *(() if resumed else _TRAINING)) if written_by(folder) else ()
    return [file for pattern in patterns for file in folder.glob(pattern)]


def _config_text(folder: Path) -> str:
    file = folder / CONFIG_FILE
    return file.read_text("utf-8-sig", errors="replace") if file.is_file() else ""


def data_files(options: Namespace) -> list[str]:
    """DATA, which a config may give as one name."""
    return [options.data] if isinstance(options.data, str) else options.data


def write_config(folder: Path, options: Namespace, parser: ArgumentParser) -> None:
    """The options used, in a form that `--config` reads. Leave to overwrite is not inherited."""
    used = options.clone()
    used.update(Namespace(out=None, overwrite=False))
    used.data = [str(Path(file).resolve()) for file in data_files(used)]
    for files in filter(used.get, ("panels", "bonds")):
        used[files] = [str(Path(file).resolve()) for file in used[files]]
    for series in filter(used.get, ("covariates", "surveys")):
        if isinstance(used[series], list):
            used[series] = [str(Path(file).resolve()) for file in used[series]]
        else:
            used[series] = str(Path(used[series]).resolve())
    if "ckpt_path" in used:
        used.ckpt_path = None
    folder.mkdir(parents=True, exist_ok=True)
    job = f"{_JOB_MARK}{name}\n" if (name := job_name(options)) else ""
    write_atomically(folder / CONFIG_FILE, f"{_MARK}{parser.prog}\n{job}{parser.dump(used)}")
