"""What a panel looks like before any model is fitted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchdns.curves import nelson_siegel_loadings
from torchdns.data import YieldPanel
from torchdns.estimation.sample import as_panel
from torchdns.evaluation.statistics import autocorrelations
from torchdns.models.factor_curve import DIEBOLD_LI_DECAY
from torchdns.numerics.regressions import cross_sections

_LAGS = 60
# Components and empirical factors use the maturities that have nearly as many dates as the fullest.
_COVERAGE = 0.8


@dataclass(frozen=True)
class Description:
    """What `describe` returns.

    Attributes:
        statistics: Count, mean, standard deviation, extremes and autocorrelations at lags 1, 12
            and 30, of each maturity and each empirical factor.
        autocorrelations: Of the same series, by lag.
        explained: The percentage of variance that each principal component explains.
        components: Their loadings, by maturity.
        empirical_factors: Level (10Y), slope (3M - 10Y) and curvature (2 × 2Y - 3M - 10Y), from
            the nearest maturities. Empty if there are fewer than three.
        factor_definitions: Their `definition`s, and each one's `correlation` with the
            least-squares Nelson-Siegel factor at a decay of 0.0609.
    """

    statistics: pd.DataFrame
    autocorrelations: pd.DataFrame
    explained: "pd.Series[float]"
    components: pd.DataFrame
    empirical_factors: pd.DataFrame
    factor_definitions: pd.DataFrame


def describe(panel: YieldPanel) -> Description:
    """Descriptive statistics, principal components of the covariance, and empirical factors."""
    panel = as_panel(panel)
    yields = panel.to_frame()
    full = (yields.count() >= _COVERAGE * yields.count().max()).to_numpy()
    factors, definitions = _empirical_factors(panel, np.flatnonzero(full).tolist())
    series = pd.concat([yields, factors], axis=1)
    by_lag = pd.DataFrame(
        {name: autocorrelations(values.to_numpy(), _LAGS) for name, values in series.items()}
    )
    statistics = series.agg(["count", "mean", "std", "min", "max"]).T.astype({"count": int})
    statistics[["acf_1", "acf_12", "acf_30"]] = by_lag.loc[[1, 12, 30]].to_numpy().T
    explained, components = _principal_components(yields.loc[:, full].dropna())
    return Description(
        statistics,
        by_lag.rename_axis("lag").iloc[: len(panel)],
        explained,
        components,
        factors,
        definitions,
    )


def _principal_components(yields: pd.DataFrame) -> tuple["pd.Series[float]", pd.DataFrame]:
    centred = (yields - yields.mean()).to_numpy()
    if not centred.any():
        return pd.Series(dtype=float, name="percent"), pd.DataFrame(index=yields.columns)
    _, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    names = [f"PC{rank + 1}" for rank in range(len(sizes))]
    # A component's sign is arbitrary: make its loading on the longest maturity positive.
    directions *= np.where(directions[:, -1:] < 0, -1, 1)
    explained = pd.Series(100 * sizes**2 / (sizes**2).sum(), names, name="percent")
    return explained, pd.DataFrame(directions.T, yields.columns, names)


def _empirical_factors(panel: YieldPanel, usable: list[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
    if len(usable) < 3:
        return pd.DataFrame(index=panel.dates), pd.DataFrame(columns=["definition", "correlation"])
    months, y, labels = panel.maturities.numpy(), panel.yields.numpy(), panel.labels
    short = min(usable[:-2], key=lambda column: abs(months[column] - 3))
    long = min(usable[usable.index(short) + 2 :], key=lambda column: abs(months[column] - 120))
    middle = min(
        (c for c in usable if short < c < long), key=lambda column: abs(months[column] - 24)
    )
    factors = pd.DataFrame(
        {
            "level": y[:, long],
            "slope": y[:, short] - y[:, long],
            "curvature": 2 * y[:, middle] - y[:, short] - y[:, long],
        },
        panel.dates,
    )
    fitted = cross_sections(y, nelson_siegel_loadings(panel.maturities, DIEBOLD_LI_DECAY).numpy())
    spread = f"{labels[short]} - {labels[long]}"
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = factors.corrwith(pd.DataFrame(fitted, panel.dates, factors.columns))
    definition = [labels[long], spread, f"2 x {labels[middle]} - {spread}"]
    return factors, pd.DataFrame({"definition": definition, "correlation": correlation})
