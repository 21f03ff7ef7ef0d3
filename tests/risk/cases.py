"""Results to value books on, and Smith-Wilson worked out apart from the package."""

import numpy as np
import scipy.optimize

import torchdns as td
from torchdns.estimation.results.result import as_it_is
from torchdns.estimation.sample import as_sample


def unfitted(model, panel):
    model.initialize(panel.yields)
    return as_it_is(model, as_sample(model, panel))


def ending_at(months, last, step="ME", size=1.0, kind="zero"):
    """Forty dates of a curve that wanders, and ends at these quotes."""
    rng, demo = np.random.default_rng(0), td.demo_panel(40, step=step)
    shapes = td.curves.nelson_siegel_loadings(months, 0.04).numpy()
    moves = rng.normal(0, 0.15, (40, 3)).cumsum(0) @ shapes.T + rng.normal(
        0, 0.02, (40, len(months))
    )
    stated = dict.fromkeys(map(float, months), (kind,))
    return td.YieldPanel(last + size * (moves - moves[-1]), months, demo.dates, conventions=stated)


def on_curve(months, last, **options):
    return unfitted(td.DynamicNelsonSiegel(months), ending_at(months, last, **options))


def wilson_discounts(years, rates, ultimate, wanted, convergence, basis_points):
    """In years and percent, with Wilson's function as EIOPA writes it."""
    years, omega = np.array(years, float), ultimate / 100

    def discounts(t, alpha):
        def wilson(t):
            low, high = np.minimum.outer(t, years), np.maximum.outer(t, years)
            heart = alpha * low - np.exp(-alpha * high) * np.sinh(alpha * low)
            return np.exp(-omega * np.add.outer(t, years)) * heart

        gaps = np.exp(-np.array(rates) * years / 100) - np.exp(-omega * years)
        return np.exp(-omega * t) + wilson(t) @ np.linalg.solve(wilson(years), gaps)

    def miss(alpha):
        before, after = discounts(convergence + np.array([-0.001, 0.001]), alpha)
        return 1e4 * abs(np.log(before / after) / 0.002 - omega) - basis_points

    alpha = 0.05 if miss(0.05) <= 0 else scipy.optimize.brentq(miss, 0.05, 0.6)
    return discounts(np.array(wanted, float), alpha)
