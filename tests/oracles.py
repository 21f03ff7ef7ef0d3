"""Independent answers: one big Gaussian over all dates, and statsmodels' filter."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.stats
import torch
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from torchdns.kalman import StateSpace

BACKENDS = ("reference", "fused", "scan")
OWN_AXES = {
    "transition": 2,
    "state_intercept": 1,
    "shock_cov": 2,
    "design": 2,
    "observation_intercept": 1,
    "noise_var": 1,
    "noise_cov": 2,
}


def by_date(system, dates, batch=(), member=()):
    """One member's fields as arrays with a time axis."""
    fields = {}
    for name, axes in OWN_AXES.items():
        field = getattr(system, name)
        if field is None:
            field = torch.zeros(system.series, system.series, dtype=torch.float64)
        field = field if name in system.time_varying else field.unsqueeze(-1 - axes)
        fields[name] = field.expand(*batch, dates, *field.shape[-axes:])[member].numpy(force=True)
    A, c, Q, Z, d, h, H = fields.values()
    return SimpleNamespace(
        A=A,
        c=c,
        Q=Q,
        Z=Z,
        d=d,
        H=H + h[:, :, None] * np.eye(system.series),
        m0=system.initial_mean.expand(*batch, -1)[member].numpy(force=True),
        P0=system.initial_cov.expand(*batch, -1, -1)[member].numpy(force=True),
    )


class Dense:
    """The joint law of all states and all observations, conditioned by brute force."""

    def __init__(self, s, y):
        self.dates, self.n = len(y), len(s.m0)
        n, size = self.n, self.dates * self.n
        lags = np.eye(size)
        for t in range(1, self.dates):
            lags[t * n : (t + 1) * n, (t - 1) * n : t * n] = -s.A[t]
        spread = np.linalg.inv(lags)
        mean = spread @ np.concatenate([s.m0, *s.c[1:]])
        cov = spread @ scipy.linalg.block_diag(s.P0, *s.Q[1:]) @ spread.T
        both = np.vstack([np.eye(size), scipy.linalg.block_diag(*s.Z)])
        self.mean = both @ mean + np.concatenate([np.zeros(size), *s.d])
        self.cov = both @ cov @ both.T + scipy.linalg.block_diag(np.zeros((size, size)), *s.H)
        self.y, self.size = np.asarray(y), size

    def given(self, dates):
        """The log density of the first rows, and the mean and covariance of everything."""
        cells = self.y[:dates].ravel()
        seen = self.size + np.flatnonzero(~np.isnan(cells))
        if len(seen) == 0:
            return 0.0, self.mean, self.cov
        error, block = cells[~np.isnan(cells)] - self.mean[seen], self.cov[np.ix_(seen, seen)]
        gain = np.linalg.solve(block, self.cov[seen]).T
        squares = error @ np.linalg.solve(block, error)
        density = -(np.linalg.slogdet(2 * np.pi * block)[1] + squares) / 2
        return density, self.mean + gain @ error, self.cov - gain @ self.cov[seen]

    def state(self, t):
        return slice(t * self.n, (t + 1) * self.n)

    def row(self, t):
        return slice(self.size + t * self.y.shape[1], self.size + (t + 1) * self.y.shape[1])


def statsmodels_smoother(s, y):
    """Its transition at `t` leads out of date `t`, where ours leads into it."""
    smoother = KalmanSmoother(y.shape[1], len(s.m0), tolerance=0)
    smoother.bind(np.ascontiguousarray(y))
    smoother["selection"] = np.eye(len(s.m0))
    for name, field in {"design": s.Z, "obs_intercept": s.d, "obs_cov": s.H}.items():
        smoother[name] = np.moveaxis(field, 0, -1).copy()
    for name, field in {"transition": s.A, "state_intercept": s.c, "state_cov": s.Q}.items():
        smoother[name] = np.moveaxis(np.roll(field, -1, 0), 0, -1).copy()
    smoother.initialize_known(s.m0, s.P0)
    return smoother.smooth()


def random_problem(
    seed,
    states=3,
    series=4,
    dates=7,
    batch=(),
    varying=(),
    gaps=0.0,
    exact=0,
    level=1.0,
    correlated=False,
    batched=(*OWN_AXES, "initial_mean", "initial_cov"),
):
    """A system with data near its own, as `(system, observations)`."""
    rng = np.random.default_rng(seed)

    def draw(name, *shape):
        leading = (*(batch if name in batched else ()), *([dates] if name in varying else []))
        return torch.tensor(rng.normal(size=(*leading, *shape)))

    def covariance(name, size):
        root = draw(name, size, size)
        return root @ root.mT / size + 0.3 * torch.eye(size)

    A = draw("transition", states, states)
    A = 0.9 * A / torch.linalg.matrix_norm(A, 2)[..., None, None]
    noise = 0.1 + draw("noise_var", series).square()
    noise[..., : min(exact, states)] = 0
    design = 0.4 * draw("design", series, states) + torch.eye(series, states)
    system = StateSpace(
        transition=A,
        state_intercept=level * draw("state_intercept", states),
        shock_cov=covariance("shock_cov", states),
        design=design,
        observation_intercept=level * draw("observation_intercept", series),
        noise_var=noise,
        noise_cov=covariance("noise_cov", series) if correlated else None,
        initial_mean=level * draw("initial_mean", states),
        initial_cov=covariance("initial_cov", states),
        time_varying=[name for name in varying if correlated or name != "noise_cov"],
    )
    y = np.empty((*batch, dates, series))
    for member in np.ndindex(*batch):
        s = by_date(system, dates, batch, member)
        x = s.m0
        for t in range(dates):
            x = s.c[t] + s.A[t] @ x + rng.normal(size=states) if t else x
            y[member][t] = s.d[t] + s.Z[t] @ x + rng.normal(size=series)
    y[rng.random(y.shape) < gaps] = np.nan
    return system, torch.tensor(y)


@st.composite
def problems(draw):
    correlated = draw(st.booleans())
    # Each state count is compiled once, so correlated noise keeps to one total.
    states, series = (2, 2) if correlated else (draw(st.integers(1, 3)), draw(st.integers(1, 5)))
    return random_problem(
        draw(st.integers(0, 10**6)),
        states,
        series,
        dates=draw(st.integers(1, 9)),
        batch=draw(st.sampled_from([(), (2,), (2, 1), (1, 3)])),
        varying=draw(st.sets(st.sampled_from(list(OWN_AXES)))),
        gaps=draw(st.sampled_from([0.0, 0.3, 0.8])),
        exact=draw(st.integers(0, 2)),
        level=draw(st.sampled_from([1.0, 100.0])),
        correlated=correlated,
        batched=draw(st.sets(st.sampled_from([*OWN_AXES, "initial_mean", "initial_cov"]))),
    )


def close(actual, expected, tolerance=1e-8):
    actual, expected = (
        value.numpy(force=True) if torch.is_tensor(value) else np.asarray(value, dtype=float)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape or expected.ndim == 0
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def printed(actual, figures):
    """Assert agreement with published figures, to one unit of each one's last digit."""
    actual = np.ravel(actual.numpy(force=True) if torch.is_tensor(actual) else actual)
    for value, figure in zip(actual, figures.split(), strict=True):
        digits = len(figure.partition(".")[2])
        assert abs(value - float(figure)) <= (10.0**-digits if digits else 1e-9), (value, figure)
