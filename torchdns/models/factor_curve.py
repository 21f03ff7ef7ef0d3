"""What the Nelson-Siegel family shares: a decay, covariates in the mean, and the two-step start."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from torchdns import limits
from torchdns.curves import decay_for_hump, nelson_siegel_loadings
from torchdns.curves.bonds import BONDS
from torchdns.curves.surveys import distinct_surveys, mean_powers
from torchdns.errors import InputError, require_count, require_length
from torchdns.kalman import StateSpace
from torchdns.layers import Constrained, Positive, StandardDeviations, Unconstrained
from torchdns.models.base import Curve, YieldCurveModel, end_to_end
from torchdns.models.parts.rough_factors import RoughFactors
from torchdns.numerics import Array
from torchdns.numerics.linalg import matvec
from torchdns.numerics.regressions import cross_sections, regress, typical_move
from torchdns.numerics.tensors import as_rows, as_tensor, values_can_be_checked

DIEBOLD_LI_DECAY = 0.0609
SLOPE_SIGN = (
    "The slope is the short rate less the long rate, so it is negative when the curve rises."
)


class FactorCurveModel(YieldCurveModel):
    """Factors that weight a few fixed shapes, whose reach along the curve `decay` sets.

    It adds the inputs `decay`, `(..., dates, 1)`, which stands in for the parameter, and
    `covariates`, `(..., dates, covariates)`, which shift the mean by `covariate_effects @ x`.

    Each survey adds a column to the data, and an entry to the parameter `survey_noise_std`.
    """

    curve_inputs = ("decay",)
    takes_bonds = True
    captions: ClassVar[Mapping[str, str]] = {
        "factors": SLOPE_SIGN,
        "parameters": "The decay is per month. Means and deviations are in percent.",
    }
    survey_dt: Tensor
    #: The factors that load on the curve. Any others follow them in the state.
    shape_names: tuple[str, ...] = ("level", "slope", "curvature")

    def __init__(
        self,
        maturities: Any,
        covariates: int | Sequence[str],
        other_factors: Sequence[str] = (),
        surveys: Sequence[str] = (),
        **options: Any,
    ) -> None:
        super().__init__(maturities, (*self.shape_names, *other_factors), **options)
        self._require_rank(len(self.maturities), "there are")
        names, batch = self.factor_names, self.batch_shape
        own: dict[str, Constrained] = {
            "decay": self._decay_layer(),
            "mean": Unconstrained([0.0] * len(names), batch_shape=batch, labels=[names]),
        }
        if covariate_names := names_of("covariates", covariates):
            self.covariate_names = covariate_names
            effects = np.zeros((len(names), len(covariate_names)))
            own["covariate_effects"] = Unconstrained(
                effects, batch_shape=batch, labels=[names, covariate_names]
            )
        self.constrained.update(own)
        self.hyperparameters["covariates"] = list(covariate_names)
        if survey_names := names_of("surveys", surveys):
            self._take_surveys(survey_names)

    def _take_surveys(self, names: tuple[str, ...]) -> None:
        self._surveys, self.survey_names = distinct_surveys(names), names
        self.hyperparameters["surveys"] = list(names)
        self.constrained["survey_noise_std"] = StandardDeviations(
            [0.3] * len(names), batch_shape=self.batch_shape, labels=[names]
        )
        # Surveys count months, so the time between dates is part of the model's state.
        self.register_buffer("survey_dt", torch.tensor(self.dt or 0, dtype=torch.float64))

    def _adopt_step(self, dt: float) -> None:
        if self.survey_names and self.dt is None:
            self.dt = dt

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "dt" and self.survey_names and not self.in_continuous_time:
            self.survey_dt.fill_(float(value or 0))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state, prefix, *args)
        if self.survey_names and not (self.in_continuous_time or self.survey_dt.is_meta):
            self.dt = float(self.survey_dt) or None

    # What varies across the family.

    def _decay_layer(self) -> Constrained:
        return Positive(DIEBOLD_LI_DECAY, batch_shape=self.batch_shape)

    def shapes(self, maturities: Tensor, decay: Tensor) -> Tensor:
        """`(..., maturities, shapes)`: the loadings at a given decay."""
        return nelson_siegel_loadings(maturities, decay)

    def _decays_near(self, hump: float) -> list[Any]:
        """Values of `decay` to try, whose first hump is at `hump` months."""
        return [decay_for_hump(hump)]

    def _start_dynamics(self, deviations: Array, scale: float) -> None:
        """Start the law of motion from the factors' deviations from their mean."""
        raise NotImplementedError

    def _factor_series(self, data: Array, shape_factors: Array) -> Array:
        """Every factor by date, given those that were fitted to the curve."""
        return shape_factors

    # The system.

    def curve(self, maturities: Tensor, decay: Tensor | None = None) -> Curve:
        return Curve(self.shapes(maturities, self._decay_or(decay)))

    def _decay_or(self, given: Tensor | None) -> Tensor:
        """The decay that a call gave, checked; or else the parameter."""
        layer = self.constrained["decay"]
        if given is None:
            return layer.value
        width = max(layer.shape, default=1)
        if given.shape[-1] != width:
            raise InputError(f"decay must have {width} column(s), got {given.shape[-1]}")
        if not values_can_be_checked(given):
            given = given.masked_fill(given <= 0, torch.nan)
        elif not (given > 0).all():
            raise InputError(f"decay must be positive, got {float(given.detach().min()):.6g}")
        return given if layer.shape else given.squeeze(-1)

    def system(self, *args: Any, covariates: Tensor | None = None, **inputs: Any) -> StateSpace:
        self._check_covariates(covariates)
        if covariates is not None:
            shift = covariates @ self.covariate_effects.mT
            given = inputs.get("mean_shift")
            inputs["mean_shift"] = shift if given is None else shift + given
        return self._with_other_series(super().system(*args, **inputs), inputs)

    def _with_other_series(self, system: StateSpace, inputs: dict[str, Tensor]) -> StateSpace:
        """The system of the yields, with a row for each of the data's other columns."""
        if not self.survey_names:
            return system
        count = len(self.factor_names)
        decay = {"decay": inputs["decay"]} if "decay" in inputs else {}
        months = self._like.new_tensor([own.maturity for own in self._surveys])
        loadings, offset = self._curve_by_date(months, decay)
        offset = torch.zeros_like(loadings[..., 0]) if offset is None else offset
        if not decay:
            loadings, offset = loadings.unsqueeze(-3), offset.unsqueeze(-2)
        # A mean that moves is expected to stay where it is, as for term premia.
        means = self.mean.unsqueeze(-2) + inputs.get("mean_shift", 0)
        spans = tuple([own.steps(self.dt or 1 / 12) for own in self._surveys])
        fading = mean_powers(system.transition[..., :count, :count], spans=spans)
        design = matvec(fading.mT.unsqueeze(-4), loadings)
        variances = cast(StandardDeviations, self.constrained["survey_noise_std"]).variances()
        return system.with_series(design, offset + matvec(loadings - design, means), variances)

    def _why_no_bonds(self) -> str | None:
        if reason := super()._why_no_bonds():
            return reason
        if self._other_series or self.covariate_names or self.quotes == "par":
            return "a model of bonds takes no covariates, no surveys and no quotes='par'"
        if self.noise != "common":
            return f"bonds come and go, so they need noise='common', not {self.noise!r}"
        return None

    def concerns(self) -> list[str]:
        months = self.maturities[self.maturities > 0]
        low, high = float(months.min()), float(months.max())
        humps = [decay_for_hump(decay) for decay in self.decay.flatten().tolist()]
        return super().concerns() + [
            f"the curvature peaks at {hump:.3g} months, far outside the maturities ({low:g} to "
            f"{high:g}): the data say little about the decay, so consider freezing it"
            for hump in humps
            if not low / 3 < hump < high * 3
        ]

    def _own_fits(self, yields: Array) -> Array:
        return self._fit_shapes(yields, self.decay.detach())[0]

    # The start.

    def initialize(self, observations: Any, covariates: Any = None, **inputs: Any) -> None:
        """The two-step estimate, at the decay that fits the whole panel best."""
        if BONDS in inputs:
            return self._start_from_bonds(observations, inputs[BONDS], None)
        data = self._data_for_start(observations)
        if not self.constrained["decay"].frozen:
            self.decay = self._least_squares_decay(data)
        self._start_at_decay(data, covariates)

    def randomize(
        self, observations: Any, rng: np.random.Generator, covariates: Any = None, **inputs: Any
    ) -> None:
        """The two-step estimate at a random decay, with a few random maturities almost exact."""
        if BONDS in inputs:
            return self._start_from_bonds(observations, inputs[BONDS], rng)
        decays = self._decays_near(float(np.exp(rng.uniform(*self._log_hump_range()))))
        self.assign_unless_frozen(decay=decays[rng.integers(len(decays))])
        weights = np.ones(len(self.maturities))
        count = len(self.shape_names)
        weights[rng.choice(len(weights), count - rng.integers(2), replace=False)] = 1e3
        self._start_at_decay(self._data_for_start(observations), covariates, weights)

    @torch.no_grad()
    def _start_at_decay(self, data: Array, covariates: Any, weights: Array | None = None) -> None:
        """Set all but the decay, from least squares date by date and regressions on the factors."""
        yields = data[:, : len(self.maturities)]
        decay = self.decay[(0,) * len(self.batch_shape)]
        shape_factors, residuals = self._fit_shapes(yields, decay, weights)
        factors = self._factor_series(data, shape_factors)
        is_unused = self._input_network is not None and self._input_network.keeps_covariates
        given = None if covariates is None or is_unused else as_rows(covariates, "covariates")
        self._check_covariates(given)
        x = np.empty((len(data), 0)) if given is None else end_to_end(given.numpy(force=True))
        if (is_constant := np.nanmax(x, 0) == np.nanmin(x, 0)).any():
            name = self.covariate_names[is_constant.argmax()]
            raise InputError(f"the covariate {name!r} is constant on these dates")
        mean, effects, _ = regress(factors, x)
        self.assign_unless_frozen(mean=mean, **({"covariate_effects": effects} if x.size else {}))
        self._start_dynamics(factors - mean - x @ effects.T, typical_move(yields))
        self._start_noise(residuals, yields)
        if self.survey_names:
            monthly_move = typical_move(yields) / (12 * (self.dt or 1 / 12)) ** 0.5
            self.assign_unless_frozen(survey_noise_std=monthly_move)

    @torch.no_grad()
    def _start_from_bonds(self, yields: Any, bonds: Any, rng: np.random.Generator | None) -> None:
        """From rough factors at the likeliest of some decays, or at a random one."""
        rough = RoughFactors(as_tensor(yields, "the data"), as_tensor(bonds, BONDS), self.shapes)
        decays = [own for hump in rough.humps() for own in self._decays_near(hump)]
        if not self.constrained["decay"].frozen:
            best = max(decays, key=rough.likelihood) if rng is None else rng.choice(decays)
            self.decay = best
        factors, residuals = rough.at(self.decay[(0,) * len(self.batch_shape)])
        self.assign_unless_frozen(mean=(mean := np.nanmean(factors, 0)))
        self._start_dynamics(factors - mean, rough.move)
        self.assign_unless_frozen(**self._noise.start(residuals, 0.01 * rough.move))

    def _fit_shapes(
        self, yields: Array, decay: Any, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """The least-squares factors of each date, and the residuals."""
        self._require_rank(int((~np.isnan(yields)).sum(1).max()), "no date has more than")
        months = self.maturities.detach().cpu().double()
        loadings = self.shapes(months, as_tensor(decay, "decay", months)).numpy(force=True)
        factors = cross_sections(yields, loadings, weights)
        return factors, yields - factors @ loadings.T

    def _squared_error(self, yields: Array, decay: Any) -> float:
        """The sum of `_fit_shapes`' squared residuals; infinite where the loadings lose rank."""
        try:
            return float(np.nansum(self._fit_shapes(yields, decay)[1] ** 2))
        except InputError:
            return np.inf

    def _least_squares_decay(self, data: Array) -> Any:
        """The decay with the smallest squared residuals, whose hump lies among the maturities."""
        yields = data[:, : len(self.maturities)]
        size = np.nansum(yields**2)

        low, high = self._log_hump_range()
        centre, width = (low + high) / 2, (high - low) / 2
        best, lowest = self._decays_near(float(np.exp(centre)))[0], np.inf
        for _ in range(4):
            # From the centre outward, so that a tie (as on a flat curve) keeps a central hump.
            for hump in np.clip(
                centre + width * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4]) / 4, low, high
            ):
                for decay in self._decays_near(float(np.exp(hump))):
                    if (error := self._squared_error(yields, decay)) < lowest - 1e-20 * size:
                        best, lowest, centre = decay, error, hump
            width /= 4
        return best

    def _log_hump_range(self) -> tuple[float, float]:
        months = np.sort([m for m in self.maturities.tolist() if m > 0])
        return float(np.log(months[:2].mean())), float(np.log(months[-2:].mean()))

    def _require_rank(self, maturities: int, phrase: str) -> None:
        if maturities < len(self.shape_names):
            raise InputError(
                f"too few maturities: the loadings of {len(self.shape_names)} factors need as many "
                f"maturities to have full rank, and {phrase} {maturities}"
            )

    def _check_covariates(self, covariates: Tensor | None) -> None:
        names = self.covariate_names if "covariate_effects" in self.constrained else ()
        if covariates is None and names:
            raise InputError(
                f"this model needs the covariates {', '.join(names)}: pass covariates= to a call, "
                "or fit it to panel.with_covariates(...)"
            )
        if covariates is not None and covariates.shape[-1] != len(names):
            raise InputError(
                f"the model was built with {len(names)} covariates in its mean, "
                f"but the call gives {covariates.shape[-1]}"
            )


def names_of(argument: str, value: int | Sequence[str]) -> tuple[str, ...]:
    """Names as given, or "x1", "x2", ... for a count."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, Iterable):
        require_length(argument, value, limits.COVARIATES)
        return tuple(str(name) for name in value)
    require_count(argument, value, minimum=0, maximum=limits.COVARIATES)
    return tuple(f"x{index + 1}" for index in range(value))
