"""A result's curves, where the model has a `measurement` of its own.

That gives the data's maturities and no others. The model's `curve` is then only a first guess.
"""

from torch import Tensor

from torchdns.curves.maturities import maturity_label
from torchdns.errors import InputError
from torchdns.estimation.sample import Sample
from torchdns.kalman.module import has_own_measurement
from torchdns.kalman.nonlinear.tangents import signal
from torchdns.models import YieldCurveModel

_WAY_OUT = "for the curve before the measurement, use model.yields(result.factors(), months)"


def require_whole_curve(model: YieldCurveModel, what: str) -> None:
    """Raise if the model's yields are known at its own maturities alone."""
    if has_own_measurement(model):
        raise InputError(
            f"{what} need the curve at any maturity, but the measurement of "
            f"{type(model).__name__} gives its own maturities alone; {_WAY_OUT}"
        )


def measured_columns(model: YieldCurveModel, months: Tensor) -> Tensor:
    """The position of each of these maturities among the model's."""
    distances, columns = (months.unsqueeze(-1) - model.maturities).abs().min(-1)
    if (is_other := distances > 1e-6 * months).any():
        raise InputError(
            f"the measurement of {type(model).__name__} gives its own maturities alone, and "
            f"{maturity_label(float(months[is_other][0]))} is none of them; choose from "
            f"{' '.join(model.maturity_labels)}"
        )
    return columns


def measured_curves(
    model: YieldCurveModel, sample: Sample, states: Tensor, months: Tensor
) -> Tensor:
    """`(dates, months)`: the measurement at these states, without those that hold noise."""
    if sample.bonds is not None or model.quotes == "par":
        quoted = "par yields" if sample.bonds is None else "bonds' yields"
        raise InputError(
            f"the measurement of {type(model).__name__} gives {quoted}, which fitted() shows, and "
            f"no zero curve; {_WAY_OUT}"
        )
    columns, states = measured_columns(model, months), states.clone()
    states[:, len(model.factor_names) :] = 0
    return signal(model._pose(sample.observations, None, sample.inputs).system, states)[:, columns]
