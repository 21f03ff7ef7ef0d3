"""Reading a result's folder."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import pandas as pd
import safetensors
from torch import Tensor

from torchdns.data import YieldPanel
from torchdns.errors import ReadError
from torchdns.estimation.outcome import Outcome
from torchdns.estimation.sample import Sample, as_sample
from torchdns.estimation.storage.bonds import from_tensors
from torchdns.estimation.storage.descriptions import build_model, check_same_model, restore_settings
from torchdns.estimation.storage.format import FACTS_FILE, MODEL_FILE, check_version, checksum
from torchdns.files import StrPath, local_path
from torchdns.kalman import KalmanFilter


def read(
    path: StrPath, model: KalmanFilter | None
) -> tuple[KalmanFilter, Sample, str, float, Outcome]:
    """The model, its data, the method, the log-likelihood and the outcome."""
    facts, tensors = _read(_model_file(local_path(path)))

    def under(prefix: str) -> dict[str, Tensor]:
        return {
            name.removeprefix(prefix): value
            for name, value in tensors.items()
            if name.startswith(prefix)
        }

    model = build_model(facts["model"]) if model is None else model
    check_same_model(model, facts["model"], under("model/"))
    restore_settings(model, facts["model"])
    model.load_state_dict(under("model/"))
    outcome = Outcome(
        facts["converged"],
        facts["message"],
        tensors["trace"].tolist(),
        facts["peaks"],
        facts["details"],
        {name: array.numpy() for name, array in under("arrays/").items()},
        facts["notes"],
    )
    sample = _sample(model, facts["data"], under)
    return model, sample, facts["method"], facts["log_likelihood"], outcome


def _model_file(path: Path) -> Path:
    if not path.exists():
        raise ReadError(f"{path}: no such file or folder")
    if path.suffix == ".ckpt":
        raise ReadError(f"{path} is a training checkpoint; open its run folder, or resume from it")
    if path.name == FACTS_FILE:
        path = path.parent
    if not path.is_dir():
        return path
    with suppress(FileNotFoundError):
        try:
            facts = json.loads((path / FACTS_FILE).read_bytes())
        except ValueError:
            raise ReadError(
                f"{path / FACTS_FILE} is damaged; try opening {path / MODEL_FILE}"
            ) from None
        check_version(path / FACTS_FILE, facts)
    if not (path / MODEL_FILE).exists():
        resume = "; resume its training with --ckpt_path" if (path / "checkpoints").is_dir() else ""
        raise ReadError(f"{path} holds no finished run: it has no {MODEL_FILE}{resume}")
    return path / MODEL_FILE


def _read(file: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        with safetensors.safe_open(file, "pt") as stored:
            metadata, names = stored.metadata() or {}, stored.keys()
            tensors = {name: stored.get_tensor(name).clone() for name in names}
        facts = json.loads(metadata.get("result", "{}"))
    except (safetensors.SafetensorError, ValueError) as error:
        if file.suffix != ".safetensors":
            raise ReadError(f"{file} is not a saved result: give the folder of a run") from None
        raise ReadError(f"{file} is damaged, or is not a saved result: {error}") from None
    check_version(file, facts)
    if checksum(metadata["result"], tensors) != metadata.get("sha256"):
        raise ReadError(f"{file} is damaged: its content does not match its checksum")
    return facts, tensors


def _sample(
    model: KalmanFilter, facts: dict[str, Any], under: Callable[[str], dict[str, Tensor]]
) -> Sample:
    dates, data, panel = None, under("data/"), under("panel/")
    if "microseconds" in data:
        dates = pd.DatetimeIndex(data["microseconds"].numpy().view("datetime64[us]"), name="date")
    if "bonds" in facts:
        return as_sample(model, from_tensors(under("bonds/"), facts["bonds"], dates))
    if panel:
        labels = {name: facts[name] for name in ("name", "notes", "covariate_names")}
        labels |= {name: facts.get(name, ()) for name in ("doubts", "survey_names")}
        labels["conventions"] = dict(facts.get("conventions", ()))
        return as_sample(model, YieldPanel(dates=dates, **labels, **cast(dict[str, Any], panel)))
    rows = pd.RangeIndex(len(data["observations"]), name="row")
    return Sample(data["observations"], rows if dates is None else dates, facts["columns"])
