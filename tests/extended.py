"""The extended Kalman filter as a textbook has it, and curves to run it on. All in NumPy."""

import numpy as np
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm


def extended_filter(system, measure, observations, iterated):
    """Log densities, means and covariances, date by date. `measure(x, t)` takes complex states."""
    A, c, Q, m, P = (
        getattr(system, name).detach().numpy()
        for name in ("transition", "state_intercept", "shock_cov", "initial_mean", "initial_cov")
    )
    noise = system.noise_covariance()[0].detach().numpy()
    densities, means, covs = [], [], []
    for t, row in enumerate(np.asarray(observations)):
        if t:
            m, P = c + A @ m, A @ P @ A.T + Q
        seen, point, density = ~np.isnan(row), m, 0.0
        if seen.any():
            for _ in range(500):
                steps = point + 1e-30j * np.eye(len(m))
                Z = np.array([measure(x, t).imag / 1e-30 for x in steps]).T[seen]
                error = row[seen] - measure(point, t).real[seen] - Z @ (m - point)
                F = Z @ P @ Z.T + noise[np.ix_(seen, seen)]
                gain = np.linalg.solve(F, Z @ P).T
                point, before = m + gain @ error, point
                if not iterated or np.abs(point - before).max() < 1e-12:
                    break
            else:
                raise AssertionError("the oracle did not converge")
            m, P = point, P - gain @ F @ gain.T
            density = multivariate_normal(cov=F).logpdf(error)
        densities.append(density)
        means.append(m)
        covs.append(P)
    return np.array(densities), np.array(means), np.array(covs)


def par_yield(zero, months, coupons):
    """Of one bond, given the zero yields as a function of months."""
    dates = np.arange(months, 1e-9, -12 / coupons)[::-1]
    discounts = np.exp(-zero(dates) * dates / 1200)
    return 100 * (1 - discounts[-1]) / (np.diff(dates, prepend=0) / 12 @ discounts)


def nelson_siegel(x, months, decay):
    u = decay * np.asarray(months, dtype=float)
    slope = (1 - np.exp(-u)) / u
    return x[0] + x[1] * slope + x[2] * (slope - np.exp(-u))


def bounded_forward(x, months, decay, diffusion_cov, bound):
    """Krippner's forward rate in percent, worked out in years and decimals."""
    years, speed, omega = months / 12, 12 * decay, diffusion_cov / 1e4

    def k(s):
        return np.array([1, np.exp(-speed * s), speed * s * np.exp(-speed * s)])

    first = (1 - np.exp(-speed * years)) / speed
    b = np.array([years, first, first - years * np.exp(-speed * years)])
    shadow = k(years) @ x / 100 - b @ omega @ b / 2
    spread = np.sqrt(quad(lambda s: k(s) @ omega @ k(s), 0, years)[0])
    z = (shadow - bound / 100) / spread
    return bound + 100 * spread * (z * norm.cdf(z) + norm.pdf(z))
