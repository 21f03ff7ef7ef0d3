"""Opening a saved result. Nothing is unpickled, and no code is imported by name."""

import json
from pathlib import Path
from typing import Any, cast

import pandas as pd
import safetensors
import torch
from torch import Tensor

from torchdns.data import YieldPanel
from torchdns.errors import InputError, ReadError
from torchdns.estimation.fitting import RESULT_TYPES
from torchdns.estimation.outcome import Outcome
from torchdns.estimation.result import FitResult
from torchdns.estimation.sample import Sample, as_sample
from torchdns.estimation.storage import FACTS_FILE, FORMAT_VERSION, MODEL_FILE, checksum
from torchdns.files import StrPath
from torchdns.kalman import KalmanFilter
from torchdns.models import MODELS
from torchdns.models.base import QUOTE_DEFAULTS


def load(path: StrPath, model: KalmanFilter | None = None) -> FitResult:
    """Open a folder written by `FitResult.save`, `torchdns fit` or `torchdns train`.

    Args:
        path: The folder, or the `model.safetensors` in it.
        model: For a class of your own, an instance to load the parameters into.
    """
    facts, tensors = _read(_model_file(Path(path)))

    def under(prefix: str) -> dict[str, Tensor]:
        return {
            name.removeprefix(prefix): value
            for name, value in tensors.items()
            if name.startswith(prefix)
        }

    model = build_model(facts["model"]) if model is None else model
    check_same_model(model, facts["model"], under("model/"))
    restore_frozen(model, facts["model"])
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
    sample = _sample(model, facts["data"], under("data/"), under("panel/"))
    kind = RESULT_TYPES.get(facts["method"], FitResult)
    return kind(model, sample, facts["method"], facts["log_likelihood"], outcome)


def build_model(description: dict[str, Any]) -> KalmanFilter:
    """The built-in model that `describe_model` described, before its parameters are loaded."""
    if description["name"] not in MODELS:
        raise ReadError(
            f"the saved model is a {description['class']}, which torchdns does not define; "
            "build one, and pass it as model="
        )
    model = MODELS[description["name"]](
        **description["hyperparameters"], backend=description["backend"]
    )
    return model.to(torch.float32 if description["dtype"] == "float32" else torch.float64)


def check_same_model(
    model: KalmanFilter, description: dict[str, Any], state: dict[str, Tensor]
) -> None:
    """Raise unless saved parameters mean in `model` what they meant when they were saved."""
    saved = QUOTE_DEFAULTS | description["hyperparameters"]
    for name, value in json.loads(json.dumps(QUOTE_DEFAULTS | model.hyperparameters)).items():
        if saved.get(name, value) != value:
            raise InputError(f"the saved model has {name}={saved[name]!r}, and this one {value!r}")
    own = {name: value.shape for name, value in model.state_dict().items()}
    if own != {name: value.shape for name, value in state.items()}:
        raise InputError(
            f"this model's parameters are not those of the saved {description['class']}"
        )


def restore_frozen(model: KalmanFilter, description: dict[str, Any]) -> None:
    for name, raw in model.named_parameters():
        raw.requires_grad_(name not in description["frozen"])


def check_version(path: StrPath, facts: Any) -> None:
    version = facts.get("format_version") if isinstance(facts, dict) else None
    if not isinstance(version, int):
        raise ReadError(
            f"{path} was not written by torchdns, or is damaged: it has no format_version"
        )
    if version > FORMAT_VERSION:
        raise ReadError(
            f"{path} has format version {version}, and this torchdns reads up to {FORMAT_VERSION}; "
            "upgrade torchdns"
        )


def _model_file(path: Path) -> Path:
    if not path.exists():
        raise ReadError(f"{path}: no such file or folder")
    if path.suffix == ".ckpt":
        raise ReadError(f"{path} is a training checkpoint; open its run folder, or resume from it")
    if path.name == FACTS_FILE:
        path = path.parent
    if not path.is_dir():
        return path
    if (path / FACTS_FILE).exists():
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
        raise ReadError(f"{file} is damaged, or is not a saved result: {error}") from None
    check_version(file, facts)
    if checksum(metadata["result"], tensors) != metadata.get("sha256"):
        raise ReadError(f"{file} is damaged: its content does not match its checksum")
    return facts, tensors


def _sample(
    model: KalmanFilter, facts: dict[str, Any], data: dict[str, Tensor], panel: dict[str, Tensor]
) -> Sample:
    dates = None
    if "microseconds" in data:
        dates = pd.DatetimeIndex(data["microseconds"].numpy().view("datetime64[us]"), name="date")
    if panel:
        labels = {name: facts[name] for name in ("name", "notes", "covariate_names")}
        labels["doubts"] = facts.get("doubts", ())
        return as_sample(model, YieldPanel(dates=dates, **labels, **cast(dict[str, Any], panel)))
    rows = pd.RangeIndex(len(data["observations"]), name="row")
    return Sample(data["observations"], rows if dates is None else dates, facts["columns"])
