"""A forecast that is averaged with the random walk's keeps its model's floor."""

import numpy as np
import pandas as pd
import pytest

import torchdns as td
from tests.models.test_adaptive_safeguards import MONTHS, fitted, near_zero, walk
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("ignore::torchdns.FitWarning")


@pytest.mark.parametrize("bound", ["auto", 0.0])
@pytest.mark.parametrize("weight", [0.4, 1.0])
def test_a_blend_is_the_floor_of_the_blend_without_one(bound, weight):
    yields = near_zero()
    result, free = fitted(yields, lower_bound=bound), fitted(yields, lower_bound=None)
    floor = result.model.forecast(yields, 1).floor
    law, before = (
        fit.forecast_distribution(120, random_walk_weight=weight) for fit in (result, free)
    )
    levels = (np.arange(400) + 0.5) / 400
    for level in (0.01, 0.5, 0.9):
        close(law.quantile(level), floor(floor.start.new_tensor(before.quantile(level).to_numpy())))
    close(law.mean, np.mean([law.quantile(level) for level in levels], 0), 0.01)
    if weight == 1:
        close(law.median, np.tile(yields[-1], (120, 1)))


def test_a_backtest_of_the_random_walk_above_a_floor():
    panel, model = fitted(near_zero()).panel, td.AdaptiveNelsonSiegel(MONTHS, lower_bound=0)
    rows = td.backtest(model, panel, "2004-06", [24], None, random_walk_weight=1).forecasts
    quotes = panel.to_frame().stack()
    today = quotes[list(zip(rows["origin"], rows["maturity"], strict=True))].to_numpy()
    assert ((rows["mixture_pit"] > 0.5) == (rows["actual"] > today)).all()


def shadow(yields):
    panel = td.YieldPanel(yields, MONTHS, pd.date_range("2000", periods=len(yields), freq="ME"))
    model = td.ShadowRateNelsonSiegel(MONTHS)
    return td.fit(model, panel, starts=1, max_iterations=5)


def test_a_blend_keeps_a_shadow_rate_models_bound():
    result = shadow(near_zero())
    plain, law = (result.forecast_distribution(60, random_walk_weight=w) for w in (0, 1))
    assert (law.mean["3M"].iloc[-1] + 0.1) < plain.mean["3M"].iloc[-1]
    assert law.median.min(axis=None) > -0.01
    assert law.quantile(0.05).min(axis=None) > -3 * plain.std.iloc[0].max()


def test_far_above_its_bound_a_shadow_rate_model_is_only_shifted():
    yields = walk(move=0.1)
    result = shadow(yields)
    plain, law = (result.forecast_distribution(6, random_walk_weight=w) for w in (0, 0.5))
    close(law.mean, (plain.mean + yields[-1]) / 2)
    close(law.std, plain.std)
