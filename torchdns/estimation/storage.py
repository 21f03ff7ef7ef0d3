"""Writing a result to a folder.

`model.safetensors` holds the whole result, so replacing that one file is an atomic save. Its
tensors are named `model/`, `data/`, `panel/` and `arrays/`, and its metadata hold the rest as
JSON, with a checksum. `result.json` repeats the headline facts for people and other programs.
"""

from __future__ import annotations

import hashlib
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import safetensors.torch
import torch
from torch import Tensor

from torchdns import __version__
from torchdns.errors import InputError
from torchdns.estimation.parameters import blocks
from torchdns.files import StrPath, write_atomically
from torchdns.kalman import KalmanFilter
from torchdns.kalman.backends import choose_backend
from torchdns.models import MODELS

if TYPE_CHECKING:
    from torchdns.estimation.result import FitResult

FORMAT_VERSION = 1
MODEL_FILE, FACTS_FILE = "model.safetensors", "result.json"


def save(result: FitResult, path: StrPath, overwrite: bool) -> Path:
    folder = Path(path)
    check_destination(folder, overwrite, "overwrite=True")
    model, sample, outcome = result.snapshot, result.sample, result.outcome
    tensors = {f"model/{name}": value for name, value in model.state_dict().items()}
    tensors |= {f"arrays/{name}": torch.tensor(array) for name, array in outcome.arrays.items()}
    tensors["trace"] = torch.tensor(outcome.trace, dtype=torch.float64)
    if isinstance(sample.index, pd.DatetimeIndex):
        tensors["data/microseconds"] = torch.tensor(
            sample.index.tz_localize(None).as_unit("us").to_numpy().view("int64")
        )
    data: dict[str, Any] = {"name": sample.name, "columns": sample.columns}
    if (panel := sample.panel) is None:
        tensors["data/observations"] = sample.observations
    else:
        tensors |= {"panel/yields": panel.yields, "panel/maturities": panel.maturities}
        tensors |= {} if panel.covariates is None else {"panel/covariates": panel.covariates}
        data |= {name: getattr(panel, name) for name in ("covariate_names", "notes", "doubts")}
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}

    facts = {
        "format_version": FORMAT_VERSION,
        "torchdns_version": __version__,
        "method": result.method,
        "log_likelihood": result.log_likelihood,
        "converged": result.converged,
        "message": result.message,
        "aic": result.aic,
        "bic": result.bic,
        "backend": choose_backend(model.backend, model.like),
        "model": describe_model(model),
        "data": data,
        "peaks": outcome.peaks,
        "details": outcome.details,
        "notes": outcome.notes,
    }
    text = json.dumps(facts)
    metadata = {"result": text, "sha256": checksum(text, tensors)}
    with torch.no_grad():
        values = {block.name: block.value.tolist() for block in blocks(model)}
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / MODEL_FILE, safetensors.torch.save(tensors, metadata))
    readable = _finite({**facts, "parameters": values})
    write_atomically(folder / FACTS_FILE, json.dumps(readable, indent=2, ensure_ascii=False) + "\n")
    return folder


def check_destination(folder: Path, overwrite: bool, option: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a result is saved as a folder")
    if folder.exists() and not overwrite and any(folder.iterdir()):
        raise InputError(f"{folder} already exists; choose another folder, or pass {option}")


def describe_model(model: KalmanFilter) -> dict[str, Any]:
    """Plain values from which a built-in model is rebuilt. Any other has no `name`."""
    return {
        "name": next((name for name, kind in MODELS.items() if type(model) is kind), None),
        "class": type(model).__name__,
        "hyperparameters": model.hyperparameters,
        "backend": model.backend,
        "dtype": str(model.like.dtype).removeprefix("torch."),
        "frozen": [name for name, raw in model.named_parameters() if not raw.requires_grad],
    }


def checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
