"""The folder that a verb writes: choosing it, and replacing an earlier run in it."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from torchdns.errors import InputError
from torchdns.files import write_atomically

CONFIG_FILE, REPORT_FILE, PANELS_FILE = "config.yaml", "report.html", "panels.csv"
_MARK = "# Written by "
# What an earlier run may have left, besides the saved result, which is only ever replaced.
_EARLIER = (
    "parameters.csv",
    "factors.csv",
    "forecast.csv",
    "forecast_intervals.csv",
    PANELS_FILE,
    REPORT_FILE,
    "tensorboard/events.out.tfevents.*",
    "tensorboard/hparams.yaml",
    "checkpoints/*.ckpt",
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
    if not (folder / CONFIG_FILE).is_file():
        return None
    first = (folder / CONFIG_FILE).read_text(errors="replace").partition("\n")[0]
    return first.split()[-1] if first.startswith(f"{_MARK}torchdns ") else None


def choose_folder(options: Namespace, verb: str) -> Path:
    """The output folder, checked before any work is done. It is not created yet."""
    from torchdns.estimation.storage import check_destination

    name = verb if verb == "backtest" else options.model.name
    stem = f"runs/{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    fresh = (Path(stem if count == 1 else f"{stem}-{count}") for count in range(1, 1000))
    folder = Path(options.out or next(path for path in fresh if not path.exists()))
    check_destination(folder, options.overwrite, "--overwrite")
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


def clear_earlier_run(folder: Path) -> None:
    if written_by(folder):
        for file in [file for pattern in _EARLIER for file in folder.glob(pattern)]:
            file.unlink()
            if file.parent != folder and not any(file.parent.iterdir()):
                file.parent.rmdir()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A place to write a run, whose files replace the earlier run's only once all are there."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as stage:
        yield Path(stage)
        clear_earlier_run(folder)
        for file in sorted(Path(stage).iterdir()):
            file.replace(folder / file.name)


def data_files(options: Namespace) -> list[str]:
    """DATA, which a config may give as one name."""
    return [options.data] if isinstance(options.data, str) else options.data


def write_config(folder: Path, options: Namespace, parser: ArgumentParser) -> None:
    """The options used, in a form that `--config` reads. Leave to overwrite is not inherited."""
    used = options.clone()
    used.update(Namespace(out=None, overwrite=False))
    used.data = [str(Path(file).resolve()) for file in data_files(used)]
    if used.get("panels"):
        used.panels = [str(Path(file).resolve()) for file in used.panels]
    used.covariates = used.covariates and str(Path(used.covariates).resolve())
    if "ckpt_path" in used:
        used.ckpt_path = None
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / CONFIG_FILE, f"{_MARK}{parser.prog}\n{parser.dump(used)}")
