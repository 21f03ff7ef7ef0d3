"""The yields-macro model (Diebold, Rudebusch and Aruoba 2006)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.errors import InputError
from torchdns.kalman import StateSpace
from torchdns.models.base import Curve
from torchdns.models.factor_curve import names_of
from torchdns.models.nelson_siegel import DynamicNelsonSiegel
from torchdns.numerics import Array
from torchdns.numerics.linalg import identity_like


class YieldsMacro(DynamicNelsonSiegel, name="yields-macro"):
    """Level, slope, curvature and macro series in one VAR(1). The macro series have no noise.

    The data are the yields with the macro series as further columns, where NaN is an ordinary gap.
    `td.fit` takes those columns from the panel's covariates.

    Args:
        maturities: In months, in the order of the data's columns.
        covariates: The number or the names of the macro series.
        **options: As for `DynamicNelsonSiegel`.
    """

    special_methods = ("two-step", "em")

    def __init__(self, maturities: Any, covariates: int | Sequence[str], **options: Any) -> None:
        names = names_of("covariates", covariates)
        if not names:
            raise InputError("the yields-macro model needs at least one macro series as covariates")
        self.other_factors = names
        super().__init__(maturities, **options)
        self.covariate_names = names
        self.hyperparameters["covariates"] = list(names)

    @property
    def series_names(self) -> tuple[str, ...]:
        return (*self.maturity_labels, *self.covariate_names, *self.survey_names)

    def arrange(
        self, yields: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor, dict[str, Tensor]]:
        return (yields if covariates is None else torch.cat([yields, covariates], -1)), {}

    def curve(self, maturities: Tensor, decay: Tensor | None = None) -> Curve:
        return Curve(pad(super().curve(maturities, decay).loadings, (0, len(self.other_factors))))

    def _with_other_series(self, system: StateSpace, inputs: dict[str, Tensor]) -> StateSpace:
        rows = identity_like(system.transition)[len(self.shape_names) : len(self.factor_names)]
        zeros = rows.new_zeros(len(rows))
        return super()._with_other_series(
            system.with_series(rows[None], zeros[None], zeros), inputs
        )

    def _factor_series(self, data: Array, shape_factors: Array) -> Array:
        # The start needs neighbouring dates, which a quarterly series never has.
        dates = np.arange(len(data))
        columns = []
        for name, series in zip(self.other_factors, data.T[len(self.maturities) :], strict=False):
            seen = ~np.isnan(series)
            if len(np.unique(series[seen])) < 2:
                raise InputError(f"the macro series {name!r} is empty or constant on these dates")
            columns.append(np.interp(dates, dates[seen], series[seen]))
        return np.column_stack([shape_factors, *columns])
