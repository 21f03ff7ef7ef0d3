"""A forecast's law as the distribution that sktime's `predict_proba` returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from torchdns.estimation import CurveForecast
from torchdns.estimation.results.curve_forecast import law_of
from torchdns.numerics import Array

try:
    from skpro.distributions.base import BaseDistribution
except ModuleNotFoundError:
    # The stand-in that sktime itself uses without skpro.
    from sktime.base._proba._base import BaseDistribution


class CurveDistribution(BaseDistribution):  # type: ignore[misc]
    """Some cells of a forecast, each with its own law. Samples are independent across cells.

    Args:
        forecast: The whole forecast.
        cells: By row and column, each cell's position in the flattened forecast.
        index: The rows' labels.
        columns: The columns' labels.
    """

    _tags = {"distr:measuretype": "continuous"}  # noqa: RUF012 (sktime reads it from the class)

    def __init__(
        self, forecast: CurveForecast, cells: Any, index: Any = None, columns: Any = None
    ) -> None:
        self.forecast, self.cells = forecast, cells
        super().__init__(index=index, columns=columns)

    def mean(self) -> pd.DataFrame:
        return self._picked(self.forecast.mean.to_numpy())

    def var(self) -> pd.DataFrame:
        return self._picked(self.forecast.std.to_numpy() ** 2)

    def ppf(self, p: Any) -> pd.DataFrame:
        return self._at(law_of(self.forecast).quantile, p)

    def cdf(self, x: Any) -> pd.DataFrame:
        return self._at(law_of(self.forecast).cdf, x)

    def log_pdf(self, x: Any) -> pd.DataFrame:
        return self._at(law_of(self.forecast).log_density, x)

    def pdf(self, x: Any) -> pd.DataFrame:
        return self.log_pdf(x).apply(np.exp)

    def _iloc(self, rowidx: Any = None, colidx: Any = None) -> "CurveDistribution":
        rows, columns = (slice(None) if own is None else own for own in (rowidx, colidx))
        cells = pd.DataFrame(self.cells, self.index, self.columns).iloc[rows, columns]
        return CurveDistribution(self.forecast, cells.to_numpy(), cells.index, cells.columns)

    def _at(self, function: Callable[[Any], Array], values: Any) -> pd.DataFrame:
        if isinstance(values, pd.DataFrame):
            asked = self.loc[values.index, values.columns]
            return asked._at(function, values.to_numpy())
        whole = np.full(self.forecast.mean.shape, 0.5)
        whole.ravel()[self.cells] = values
        return self._picked(function(whole))

    def _picked(self, whole: Array) -> pd.DataFrame:
        return pd.DataFrame(whole.ravel()[self.cells], self.index, self.columns)
