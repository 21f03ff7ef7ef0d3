"""`load`: a saved result, as the kind that its method returns."""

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
    return RESULT_TYPES.get(method, FitResult)(model, sample, method, log_likelihood, outcome)
