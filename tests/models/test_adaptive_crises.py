"""Telling a crisis from bad quotes, and keeping the floor through both."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import torchdns as td
from tests.models.test_adaptive_safeguards import LOADINGS, MONTHS, near_zero, walk
from tests.oracles import close
from torchdns.models.parts.market_rules import Memory, widths

CALM, MOVE = 300, 0.04
#: Daily moves of the whole curve, in those of the calm before them.
CRISES = {
    "steady": lambda rng: rng.normal(0, 20, 40),
    "fading": lambda rng: rng.normal(0, 50, 40) * 0.93 ** np.arange(40),
    "two jumps, then unrest": lambda rng: np.r_[100, -60, rng.normal(0, 7, 38)],
}


def daily(**settings):
    return td.AdaptiveNelsonSiegel(MONTHS, dt=1 / 252, **settings).requires_grad_(False)


def with_crisis(moves, seed=0):
    yields = walk(CALM + len(moves), seed, start=(15, -2, 0), move=MOVE)
    yields[CALM:] += MOVE * np.outer(np.cumsum(moves), 0.5 + LOADINGS[:, 1] / 2)
    return torch.tensor(yields)


def coverage(model, panels):
    """Of the 90% interval a date ahead, from the crisis's fourth date on."""
    state, inside = model(panels[:, : CALM + 3]).state, []
    for row in panels[:, CALM + 3 :].split(1, 1):
        law = model.forecast(None, 1, state=state)
        inside.append((row - law.mean).abs() < 2.015 * 0.6**0.5 * law.std)
        state = model(row, state=state).state
    return torch.cat(inside).double().mean()


@pytest.mark.parametrize("kind", CRISES)
def test_the_guard_costs_no_coverage_while_a_crisis_goes_on(kind):
    moves = [CRISES[kind](np.random.default_rng(seed)) for seed in range(8)]
    panels = torch.stack([with_crisis(row, seed) for seed, row in enumerate(moves)])
    unguarded = coverage(daily(lower_bound=None, largest_move=None), panels)
    # Of normal moves whose variance is known, the t's interval holds 88%.
    assert coverage(daily(lower_bound=None), panels) > min(unguarded, 0.88) - 0.05


@pytest.mark.parametrize("rows", [[280], [280, 281], [278, 279, 280, 281], [270, 274, 278, 281]])
@pytest.mark.parametrize("cells", [np.s_[0], np.s_[4], np.s_[:]])
@pytest.mark.parametrize("value", [9999, 0])
def test_bad_quotes_are_no_crisis(rows, cells, value):
    yields = with_crisis([])[:292]
    expected = daily().forecast(yields, 60)
    yields[rows, cells] = value
    law = daily().forecast(yields, 60)
    # Each counts as two moves at the limit, which a calm market feels.
    assert (law.std / expected.std).max() < 1 + 0.3 * len(rows)
    close((law.mean - expected.mean) / expected.std, 0, 0.3)


def test_a_bad_cell_within_a_crisis_has_a_bounded_influence():
    def after(value):
        yields = with_crisis(CRISES["steady"](np.random.default_rng(0)))
        yields[-15, 2] = value
        return daily().forecast(yields, 5).std

    close(after(1e6) / after(1e3), 1, 0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_crisis_is_read_the_same_in_parts_and_by_the_definition(seed):
    rng, model = np.random.default_rng(seed), daily()
    yields = with_crisis(CRISES["fading"](rng), seed)[-70:] - 15
    yields[torch.tensor(rng.random(yields.shape) < 0.1 * seed)] = torch.nan
    yields[rng.integers(30, 70, 2)] = torch.nan
    yields[20:23, seed] = -99
    whole, state, parts = model(yields.clone().requires_grad_()), None, []
    for rows in yields.split(seed + 1):
        output = model(rows, state=state)
        state, parts = output.state, [*parts, output.log_likelihoods]
    close(torch.cat(parts), whole.log_likelihoods, 1e-6)
    close(model.forecast(None, 30, state=state).std, model.forecast(yields, 30).std, 1e-6)


def test_a_state_that_knows_nothing_of_crises_goes_on_into_one():
    model, yields = daily(), with_crisis(CRISES["steady"](np.random.default_rng(0)))
    state = model(yields[:CALM]).state
    released = sum(widths(len(MONTHS))[0][: Memory._fields.index("lowest") + 1])
    old = replace(state, memory=state.memory[:released])
    close(model.forecast(yields[CALM:], 5, state=old).std, model.forecast(yields, 5).std)


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (np.s_[40:42], -999),
        (np.s_[40:42], -9),
        (np.s_[40:43], [-9, -9.1, -8.9]),
        (np.s_[20:55], -999),
        (np.s_[40:43], [-999, np.nan, -999]),
    ],
)
def test_a_bad_cell_that_stays_leaves_the_floor_and_the_forecast(rows, values):
    model, yields = td.AdaptiveNelsonSiegel(MONTHS), near_zero()
    expected = model.forecast(yields, 60)
    yields[rows, 1] = values
    law = model.forecast(yields, 60)
    close(law.floor.bound, expected.floor.bound, 0.1)
    close((law.median - expected.median) / expected.std, 0, 0.5)


@pytest.mark.parametrize("values", [-999, [np.nan] * 29 + [-999]])
def test_a_bad_first_quote_leaves_the_floor(values):
    model, yields = td.AdaptiveNelsonSiegel(MONTHS), near_zero()
    expected = model.forecast(yields, 1).floor.bound
    yields[:30, 1] = values
    close(model.forecast(yields, 1).floor.bound, expected)


def test_a_jump_under_zero_that_lasts_lowers_the_floor_for_good():
    yields = walk(120, start=(1, 0, 0), move=0.02)
    yields[40:70] -= 3
    bound = td.AdaptiveNelsonSiegel(MONTHS).forecast(yields, 1).floor.bound
    close(bound, yields.min() - 0.5, 0.1)
