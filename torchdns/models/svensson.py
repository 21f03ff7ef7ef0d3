"""Dynamic Svensson: Nelson-Siegel with a second curvature."""

from typing import Any, Literal

from torch import Tensor

from torchdns.curves import decay_for_hump, svensson_loadings
from torchdns.errors import require_choice
from torchdns.layers import Constrained, SeparatedDecays
from torchdns.models.factor_curve import DIEBOLD_LI_DECAY
from torchdns.models.nelson_siegel import DynamicNelsonSiegel

# Any closer, and the two curvature loadings are nearly the same column.
_LEAST_RATIO = 1.5


class DynamicSvensson(DynamicNelsonSiegel, name="svensson"):
    """Four factors. `decay` is a pair: Nelson-Siegel's, and the second curvature's.

    The two are kept more than a factor 1.5 apart.

    Args:
        maturities: In months, in the order of the data's columns.
        second_hump: Whether the second curvature peaks at a "longer" or a "shorter" maturity.
        **options: As for `DynamicNelsonSiegel`.
    """

    shape_names = ("level", "slope", "curvature", "second curvature")
    special_methods = ("two-step", "em")

    def __init__(
        self,
        maturities: Any,
        *,
        second_hump: Literal["longer", "shorter"] = "longer",
        **options: Any,
    ) -> None:
        require_choice("second_hump", second_hump, ("longer", "shorter"))
        self._direction = -1 if second_hump == "longer" else 1
        super().__init__(maturities, **options)
        self.hyperparameters["second_hump"] = second_hump

    def _decay_layer(self) -> Constrained:
        pair = [DIEBOLD_LI_DECAY, DIEBOLD_LI_DECAY * 4.0**self._direction]
        labels = [("first", "second")]
        return SeparatedDecays(pair, _LEAST_RATIO, batch_shape=self.batch_shape, labels=labels)

    def shapes(self, maturities: Tensor, decay: Tensor) -> Tensor:
        return svensson_loadings(maturities, decay)

    def _decays_near(self, hump: float) -> list[Any]:
        first = decay_for_hump(hump)
        return [[first, first * ratio**self._direction] for ratio in (4.0, 2.0, 8.0, 16.0)]
