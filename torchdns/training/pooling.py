"""Many curves under one adaptive model: what they must share, and the date that holds them out."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchdns.data import YieldPanel
from torchdns.data.calendar import ADJECTIVES, PERIOD_CODES
from torchdns.errors import InputError
from torchdns.estimation.sample import Sample, as_sample, fits_any_curve
from torchdns.kalman import KalmanFilter


def can_pool(model: KalmanFilter, panels: Sequence[Any]) -> bool:
    """Whether these are several curves that keep their own maturities under the model."""
    dated = all(isinstance(panel, YieldPanel) for panel in panels)
    return fits_any_curve(model) and len(panels) > 1 and dated


def on_curve(model: Any, panel: Any) -> KalmanFilter:
    """A copy of a pooled model for one of its curves."""
    return model.with_maturities(panel.maturities)


def pooled_samples(model: Any, panels: Sequence[YieldPanel]) -> list[Sample]:
    first = panels[0]
    for panel in panels:
        if (dates := int((~panel.yields.isnan()).any(1).sum())) < model.least_dates:
            raise InputError(
                f"too few dates: each panel needs {model.least_dates}, and {panel.name} has {dates}"
            )
        if panel.frequency != first.frequency:
            raise InputError(
                f"{first.name} is {ADJECTIVES[first.frequency]} and {panel.name} is "
                f"{ADJECTIVES[panel.frequency]}, but panels share one time step; resample them"
            )
    model._adopt_step(first.dt)
    samples = [as_sample(on_curve(model, panel), panel) for panel in panels]
    if model._input_network is not None:
        model._input_network.covariate_names = first.covariate_names
    return samples


def check_same_covariates(samples: Sequence[Sample]) -> None:
    """A network knows its columns only by their order."""
    panels = [sample.panel for sample in samples if sample.panel is not None]
    for panel in panels[1:]:
        if panel.covariate_names != panels[0].covariate_names:
            first, other = (", ".join(one.covariate_names) or "none" for one in (panels[0], panel))
            raise InputError(
                f"one network reads all panels, but the covariates of {panels[0].name} are {first} "
                f"and those of {panel.name} are {other}; give each the same names in the same order"
            )


def other_doubts(samples: Sequence[Sample], shown: Sample) -> list[str]:
    """What the reader doubted of the curves that a result does not show, but was trained on."""
    return [
        f"on reading {sample.name}: {doubt.removesuffix('.')}"
        for sample in samples
        if sample is not shown and sample.panel is not None
        for doubt in sample.panel.doubts
    ]


def common_cut(panels: Sequence[YieldPanel], validation: int | float) -> pd.Timestamp:
    """Where the last dates, or that share of them, begin in the calendar of all panels together.

    Yields move together, so a date held out of one curve would otherwise be learnt from the next.
    """
    code = PERIOD_CODES.get(panels[0].frequency, "D")
    dates = pd.DatetimeIndex(panels[0].dates.append([panel.dates for panel in panels[1:]]))
    periods = dates.unique().to_period(code).unique().sort_values()
    count = held_out(validation, len(periods))
    if count >= len(periods):
        raise InputError(
            f"validation={validation} leaves none of the {len(periods)} dates to train on; "
            "for a date, write it like 2005-01"
        )
    return periods[-count].start_time


def held_out(validation: int | float, dates: int) -> int:
    return math.ceil(validation * dates if validation < 1 else validation)
