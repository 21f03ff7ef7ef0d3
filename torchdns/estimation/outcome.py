"""What every estimator is told, and what it hands back besides the parameters in the model."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, cast

from tqdm.auto import tqdm

from torchdns import limits
from torchdns.errors import InputError, require_count
from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.kalman.module import has_own_measurement
from torchdns.models import DynamicNelsonSiegel
from torchdns.numerics import Array

GENERAL_METHODS = "'mle', 'newton' or 'gradient-descent'"

#: The method of a result whose parameters were taken as they were.
UNFITTED = "none"


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that are not particular to one estimator."""

    starts: int | None = None
    seed: int = 0
    max_iterations: int | None = None
    warm_start: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        require_count("seed", self.seed, minimum=0, maximum=math.inf)
        for name, limit in (("starts", limits.STARTS), ("max_iterations", limits.ANY_COUNT)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), maximum=limit)


@dataclass
class Outcome:
    converged: bool
    message: str
    #: The log-likelihood, less any penalty, at the start and after each iteration.
    trace: list[float] = field(default_factory=list)
    #: One record per distinct peak of a global search, highest first.
    peaks: list[dict[str, Any]] = field(default_factory=list)
    #: Plain values and arrays that are particular to the estimator. Both are saved.
    details: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Record(NamedTuple):
    """A result's facts, as storage and summaries take them."""

    model: KalmanFilter
    sample: Sample
    method: str
    log_likelihood: float
    outcome: Outcome
    parameter_count: int
    aic: float
    bic: float


def refuse(method: str, reason: str, instead: str = GENERAL_METHODS) -> NoReturn:
    raise InputError(f"method={method!r} {reason}; use {instead}")


def known_to(method: str, model: KalmanFilter, sample: Sample) -> DynamicNelsonSiegel:
    """The model, if this estimator knows its equations and can regress these data on its curve."""
    if method not in getattr(model, "special_methods", ()) or has_own_measurement(model):
        refuse(method, f"does not know the equations of {type(model).__name__}")
    if model._input_network is not None:
        refuse(method, "does not know what a network does to the model")
    model = cast(DynamicNelsonSiegel, model)
    if sample.bonds is not None or model.survey_names:
        refuse(method, f"takes no {'surveys' if model.survey_names else 'bonds'}")
    if model.quotes == "par":
        instead = f"{GENERAL_METHODS}; or zero yields, from panel.to_zero()"
        refuse(method, "needs a curve that is linear in its factors, not quotes='par'", instead)
    return model


def progress_bar(label: str, show: bool | None, total: int | None = None) -> "tqdm[Any]":
    """A bar on standard error. By default it appears only on a terminal, after two seconds."""
    disable = None if show is None else not show
    return tqdm(desc=label, total=total, disable=disable, delay=0 if show else 2, leave=False)
