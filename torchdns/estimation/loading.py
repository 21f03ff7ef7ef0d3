"""`load`: a saved result, as the kind that its method returns."""

import math
import warnings

import torch

from torchdns.errors import FitWarning
from torchdns.estimation import storage
from torchdns.estimation.fitting import RESULT_TYPES
from torchdns.estimation.results.result import FitResult
from torchdns.files import StrPath
from torchdns.kalman import KalmanFilter


def load(path: StrPath, model: KalmanFilter | None = None) -> FitResult:
    """Open a folder written by `FitResult.save`, `torchdns fit` or `torchdns train`.

    Args:
        path: The folder, or the `model.safetensors` in it.
        model: For a class of your own, an instance to load the parameters into.
    """
    model, sample, method, log_likelihood, outcome = storage.read(path, model)
    result = RESULT_TYPES.get(method, FitResult)(model, sample, method, log_likelihood, outcome)
    if not type(model).__module__.startswith("torchdns.") or model._input_network is not None:
        _warn_of_other_code(result)
    return result


@torch.no_grad()
def _warn_of_other_code(result: FitResult) -> None:
    """A user's code is not saved, and may not be what it was."""
    sample, saved = result.sample, result.log_likelihood
    found = float(result.snapshot.log_prob(sample.observations, **sample.inputs))
    if math.isfinite(saved) and not math.isclose(found, saved, rel_tol=1e-4, abs_tol=1e-2):
        note = (
            f"this is not the model that was saved: its log-likelihood is {found:.2f}, and was "
            f"{saved:.2f}; its code differs, or a setting that is not in its hyperparameters"
        )
        result.notes.append(note)
        warnings.warn(note, FitWarning, stacklevel=3)
