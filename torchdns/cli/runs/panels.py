"""The panels that `train` reads: one, or with `--panels` several, each a curve of its own."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import Namespace

from torchdns.cli.options.bonds import read_data
from torchdns.cli.options.data import read_panel
from torchdns.cli.options.model import model_class
from torchdns.cli.runs.run_folder import data_files
from torchdns.cli.tables import show
from torchdns.data import BondPanel, YieldPanel, demo_countries
from torchdns.errors import DataWarning, InputError
from torchdns.estimation import load
from torchdns.kalman import KalmanFilter
from torchdns.training import PanelDataModule

_MOST_SHOWN = 20


def read_panels(options: Namespace) -> Sequence[YieldPanel | BondPanel]:
    """The curves of `--panels`, or simulated ones if it names none; without it, that of DATA."""
    is_one = options.panels is None or (not options.panels and len(data_files(options)) == 1)
    if is_one or options.bonds:
        return [read_data(options)]
    if options.data:
        raise InputError(
            "DATA files are joined into one curve; to train on many, put them all after --panels"
        )
    if not model_class(options).fits_any_curve:
        raise InputError(
            f"--panels needs --model adaptive: the parameters of {options.model.name} belong to "
            "one curve"
        )
    if not options.panels:
        return [read_panel(options, simulated=panel) for panel in demo_countries()]
    paths = [Path(file).resolve() for file in options.panels]
    if repeated := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"--panels names {repeated[0].name} twice")
    return [_read_one(options, path, paths) for path in paths]


def as_first_read(panel: YieldPanel, run: Path) -> YieldPanel:
    """The run's own panel, if the two differ only in empty rows, which readings may add."""
    try:
        saved = load(run).panel
    except InputError:
        return panel  # The checkpoint will say for itself whether it fits.
    if saved is None or len(saved) == len(panel):
        return panel
    old, new = (own.to_frame().dropna(how="all") for own in (saved, panel))
    if not (old.index.equals(new.index) and np.array_equal(old, new, equal_nan=True)):
        return panel
    warnings.warn(
        f"the run goes on with its own {len(saved)} rows; a new one would have {len(panel)}, with "
        "empty rows for the dates that the file skips",
        DataWarning,
        stacklevel=2,
    )
    return saved


def describe_panels(panels: Sequence[YieldPanel | BondPanel], options: Namespace) -> str:
    if options.panels == [] and not options.data:
        return (
            f"No --panels were given, so these are {len(panels)} simulated countries, not market "
            "data."
        )
    more = [f"and {len(panels) - _MOST_SHOWN} more"] if len(panels) > _MOST_SHOWN else []
    return "\n".join([*(panel.summary() for panel in panels[:_MOST_SHOWN]), *more])


def panels_table(model: KalmanFilter, data: PanelDataModule) -> pd.DataFrame:
    """What each curve gave to the training, and its held-out loss."""
    return pd.DataFrame(
        {
            "first": [f"{sample.index[0]:%Y-%m-%d}" for sample in data.samples],
            "last": [f"{sample.index[-1]:%Y-%m-%d}" for sample in data.samples],
            "maturities": [len(sample.columns) for sample in data.samples],
            "training_dates": [data.training_dates(sample) for sample in data.samples],
            "val_loss": data.held_out_losses(model),
        },
        pd.Index([sample.name for sample in data.samples], name="panel"),
    )


def announce_panels(table: pd.DataFrame, folder: Path) -> None:
    show("The panels; the run's tables and report are of the first", table[:_MOST_SHOWN])
    print(f"Forecast any curve with: torchdns forecast {folder} --data FILE")


def _read_one(options: Namespace, path: Path, paths: list[Path]) -> YieldPanel:
    try:
        panel = read_panel(Namespace(**{**vars(options), "data": [str(path)]}))
    except InputError as error:
        raise InputError(
            str(error) if path.name in str(error) else f"{path.name}: {error}"
        ) from None
    if sum(other.name == path.name for other in paths) > 1:
        panel.name = path.relative_to(os.path.commonpath(paths)).as_posix()
    return panel
