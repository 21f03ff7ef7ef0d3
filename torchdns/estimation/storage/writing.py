"""Writing a result to a folder."""

import json
import math
from pathlib import Path
from typing import Any

import pandas as pd
import safetensors.torch
import torch

from torchdns.errors import InputError
from torchdns.estimation.outcome import Record
from torchdns.estimation.parameters import blocks
from torchdns.estimation.storage.bonds import as_tensors
from torchdns.estimation.storage.descriptions import describe_model
from torchdns.estimation.storage.format import FACTS_FILE, FORMAT_VERSION, MODEL_FILE, checksum
from torchdns.files import StrPath, local_path, write_together
from torchdns.kalman.backends import choose_backend
from torchdns.version import __version__


def write(result: Record, path: StrPath, overwrite: bool) -> Path:
    folder = local_path(path)
    check_destination(folder, overwrite, "overwrite=True")
    model, sample, outcome = result.model, result.sample, result.outcome
    tensors = {f"model/{name}": value for name, value in model.state_dict().items()}
    tensors |= {f"arrays/{name}": torch.tensor(array) for name, array in outcome.arrays.items()}
    tensors["trace"] = torch.tensor(outcome.trace, dtype=torch.float64)
    if isinstance(sample.index, pd.DatetimeIndex):
        tensors["data/microseconds"] = torch.tensor(
            sample.index.tz_localize(None).as_unit("us").to_numpy().view("int64")
        )
    data: dict[str, Any] = {"name": sample.name, "columns": sample.columns}
    if sample.bonds is not None:
        quotes, data["bonds"] = as_tensors(sample.bonds)
        tensors |= {f"bonds/{name}": value for name, value in quotes.items()}
    elif (panel := sample.panel) is None:
        tensors["data/observations"] = sample.observations
    else:
        tensors |= {"panel/yields": panel.yields, "panel/maturities": panel.maturities}
        tensors |= {} if panel.covariates is None else {"panel/covariates": panel.covariates}
        tensors |= {} if panel.surveys is None else {"panel/surveys": panel.surveys}
        labels = "covariate_names", "survey_names", "notes", "doubts"
        data |= {name: getattr(panel, name) for name in labels}
        data["conventions"] = list(panel.conventions.items())
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}

    facts = {
        "format_version": FORMAT_VERSION,
        "torchdns_version": __version__,
        "method": result.method,
        "log_likelihood": result.log_likelihood,
        "converged": outcome.converged,
        "message": outcome.message,
        "aic": result.aic,
        "bic": result.bic,
        "backend": choose_backend(model.backend, model._like),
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
    readable = _finite({**facts, "parameters": values})
    write_together(
        {
            folder / MODEL_FILE: safetensors.torch.save(tensors, metadata),
            folder / FACTS_FILE: json.dumps(readable, indent=2, ensure_ascii=False) + "\n",
        }
    )
    return folder


def check_destination(folder: Path, overwrite: bool, option: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, but a result is saved as a folder")
    if folder.exists() and not overwrite and any(folder.iterdir()):
        raise InputError(f"{folder} already exists; choose another folder, or pass {option}")


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
