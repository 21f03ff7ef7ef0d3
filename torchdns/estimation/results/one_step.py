"""A model's one-step errors on its own sample, beside those of saying "no change"."""

import pandas as pd
import torch

from torchdns.estimation.sample import Sample
from torchdns.kalman import KalmanFilter
from torchdns.models import YieldCurveModel

_FAR_WORSE_ON_AVERAGE, _FAR_WORSE_SOMEWHERE = 1.5, 2.0


@torch.no_grad()
def predictions(model: KalmanFilter, sample: Sample) -> pd.DataFrame:
    return sample.frame(model.forward(sample.observations, **sample.inputs).predictions)


def one_step_errors(
    model: KalmanFilter, sample: Sample, expected: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The `rmse`, the `random_walk`'s, their `ratio` and `count`, by series that holds yields.

    Both count the cells whose previous date was observed. A series that never moves has no ratio.
    """
    data = sample.frame(sample.observations)
    changes = data.diff()
    errors = data - (predictions(model, sample) if expected is None else expected)
    own, naive = (errors.where(changes.notna()) ** 2).mean() ** 0.5, (changes**2).mean() ** 0.5
    table = pd.DataFrame({"rmse": own, "random_walk": naive, "ratio": own / naive.where(naive > 0)})
    table["count"] = changes.count()
    return (
        table.iloc[: len(table) - len(model._other_series)]
        if isinstance(model, YieldCurveModel)
        else table
    )


def average_errors(errors: pd.DataFrame) -> pd.Series:
    """`one_step_errors` over the series that have a ratio, each weighted by its count."""
    rated = errors.dropna()
    weights = rated["count"] / rated["count"].sum()
    return rated.drop(columns="count").mul(weights, axis=0).sum(min_count=1)


def worse_than_no_change(
    model: YieldCurveModel, sample: Sample, expected: pd.DataFrame
) -> list[str]:
    """A note, if the model forecasts its own sample far worse than the random walk does."""
    errors = one_step_errors(model, sample, expected)
    ratios, average = errors["ratio"], average_errors(errors)["ratio"]
    if not (average >= _FAR_WORSE_ON_AVERAGE or ratios.max() >= _FAR_WORSE_SOMEWHERE):
        return []
    finding = (
        f"one step ahead, this model's errors are {average:.1f} times the random walk's on "
        f"average, and {ratios.max():.1f} times at {ratios.idxmax()}"
    )
    return [f"{finding}; {model.forecast_advice}" if model.forecast_advice else finding]
