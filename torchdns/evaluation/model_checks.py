"""`check_model`: the contract that a model of one's own must keep, tried on some data."""

import copy
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdns.errors import FitWarning, InputError
from torchdns.estimation import load
from torchdns.estimation.results.forecasts import origin
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import Sample, as_sample
from torchdns.estimation.storage import describe_model
from torchdns.kalman import KalmanFilter
from torchdns.kalman.forgetting import stirred
from torchdns.pieces.choosing import numba_problem

_LEAST_DATES, _MOST_DATES, _HORIZON = 8, 120, 3
_TOLERANCE = 1e-6
# Later rows are spoiled by these: a model may look ahead only at a jump.
_SHIFTS = 0.1, -3.0, 3.0


def check_model(model: KalmanFilter, data: Any) -> None:
    """Raise an `InputError` that names each rule which the model breaks on these data.

    It must not look ahead; filtering in parts must equal filtering the whole; the back ends must
    agree; and saving must lose nothing. The work is done on a copy, in float64 and in evaluation
    mode, whose weights at 0 are moved a little, so that an untrained layer hides nothing.

    Args:
        model: With parameters that suit the data: initialised or trained.
        data: As for `fit`. Its last 120 dates are used.
    """
    if not isinstance(model, KalmanFilter):
        raise InputError(f"the model must be a KalmanFilter, got {type(model).__name__}")
    trial = stirred(model).cpu().double()
    sample = as_sample(trial, data)
    sample = sample.rows(max(0, len(sample.index) - _MOST_DATES), len(sample.index))
    if sample.observed_dates < (needed := model.least_dates + _LEAST_DATES):
        raise InputError(f"too few dates: the checks need {needed}, got {sample.observed_dates}")

    with warnings.catch_warnings():
        # What they would warn of is reported here.
        warnings.simplefilter("ignore", FitWarning)
        checks = _looking_ahead, _forgetting, _back_ends_differing, _loss_in_saving
        first = _unsteadiness(trial, sample)
        faults = [first] if first else [check(trial, sample) for check in checks]
    if found := [fault for fault in faults if fault]:
        raise InputError(f"{type(model).__name__} " + "; and it ".join(found))


def _differ(found: Tensor, expected: Tensor) -> bool:
    scale = float(expected.nan_to_num().abs().max()) if expected.numel() else 0.0
    if found.shape != expected.shape:
        return True
    return not torch.allclose(found, expected, _TOLERANCE, _TOLERANCE * 1e-2 * (1 + scale), True)


def _cuts(model: KalmanFilter, sample: Sample) -> list[int]:
    """Rows in the middle and near the end, before which there are dates enough to forecast."""
    quoted = (~sample.observations.isnan()).any(-1).nonzero().flatten().tolist()
    later = quoted[model.least_dates + 1 :]
    return [later[0], later[len(later) // 2], later[-2]]


@torch.no_grad()
def _densities(model: KalmanFilter, sample: Sample) -> Tensor:
    return model.forward(sample.observations, **sample.inputs).log_likelihoods


def _unsteadiness(model: KalmanFilter, sample: Sample) -> str | None:
    first = _densities(model, sample)
    if not first.isfinite().all():
        return "gives these data no likelihood; initialise or train it first"
    if _differ(_densities(model, sample), first):
        return "gives other numbers at each call: it is random, or a call changes it"
    return None


@torch.no_grad()
def _looking_ahead(model: KalmanFilter, sample: Sample) -> str | None:
    y = sample.observations
    known = model._pose(y, None, sample.inputs).inputs
    for cut, shift in itertools.product(_cuts(model, sample), _SHIFTS):
        spoiled = y.clone()
        spoiled[cut:] += shift * (1 + torch.arange(y[cut:].numel()).cos().view_as(y[cut:]) / 2)
        inputs = dict(sample.inputs)
        if "covariates" in inputs:
            inputs["covariates"] = inputs["covariates"].clone()
            inputs["covariates"][cut + 1 :] += 1
        try:
            found = model._pose(spoiled, None, inputs).inputs
        except InputError:
            # A model may refuse such data, as when it takes their logarithm.
            continue
        for name, rows in found.items():
            stop = cut if name in model._inputs_of_the_day else cut + 1
            if _differ(rows[..., :stop, :], known[name][..., :stop, :]):
                return (
                    f"looks ahead: its input {name} changes with the data of its own date or of "
                    "later ones, and may rest only on earlier dates"
                )
        if _differ(_densities(model, sample.rows(0, cut)), _densities(model, sample)[:cut]):
            return "looks ahead: the likelihood of a date changes when later dates are left out"
    return None


@torch.no_grad()
def _forgetting(model: KalmanFilter, sample: Sample) -> str | None:
    fault = (
        "gives other numbers from a state than from all the data: whatever it reads of earlier "
        "rows must be in the memory that derive_inputs returns, or use td.with_network"
    )
    whole, dates, state = _densities(model, sample), len(sample.index), None
    edges = [0, *_cuts(model, sample), dates - 1, dates]
    for start, stop in itertools.pairwise(edges):
        if start < stop:
            part = sample.rows(start, stop)
            filtered = model.forward(part.observations, state=state, **part.inputs)
            if _differ(filtered.log_likelihoods, whole[start:stop]):
                return fault
            state = filtered.state
    if sample.bonds is not None:
        return None
    past, _, inputs = origin(model, sample, _HORIZON, "hold" if sample.inputs else None)
    expected = model.forecast(past, _HORIZON, **inputs)
    future = {name: rows[dates:] for name, rows in inputs.items()}
    found = model.forecast(None, _HORIZON, state=state, **future)
    is_same = not (_differ(found.mean, expected.mean) or _differ(found.std, expected.std))
    return None if is_same else fault


def _back_ends_differing(model: KalmanFilter, sample: Sample) -> str | None:
    def answers(backend: Any) -> list[Tensor]:
        other = copy.deepcopy(model)
        other.backend = backend
        with torch.enable_grad():
            value = other.log_prob(sample.observations, **sample.inputs)
        free = [weights for weights in other.parameters() if weights.requires_grad]
        if not value.requires_grad:
            return [value]
        slopes = torch.autograd.grad(value, free, materialize_grads=True)
        return [value.detach(), torch.cat([slope.flatten() for slope in slopes])]

    expected = answers("reference")
    for backend in ["scan"] if numba_problem() else ["fused", "scan"]:
        for what, found, wanted in zip(
            ("value", "gradient"), answers(backend), expected, strict=False
        ):
            if _differ(found, wanted):
                return (
                    f"has a likelihood whose {what} on backend={backend!r} is not the reference's"
                )
    return None


def _loss_in_saving(model: KalmanFilter, sample: Sample) -> str | None:
    # Whatever `initialize` takes from the data must be put right again by loading.
    other, moved = copy.deepcopy(model), 1.3 * sample.observations + 0.5
    if sample.bonds is None:
        other.initialize(moved, **sample.inputs)
    readers: list[KalmanFilter | None] = [other]
    if describe_model(model)["name"] is not None:
        readers.append(None)
    with tempfile.TemporaryDirectory() as folder:
        try:
            path = as_it_is(model, sample).save(Path(folder, "run"))
            loaded = [load(path, model=reader) for reader in readers]
        except (InputError, RuntimeError, TypeError, ValueError) as error:
            return f"cannot be saved and loaded: {error}"
    for result in loaded:
        if _differ(_densities(result.snapshot, result.sample), _densities(model, sample)):
            return (
                "gives other numbers once it is saved and loaded: keep what it learns in "
                "parameters or buffers, and its settings in hyperparameters"
            )
    return None
