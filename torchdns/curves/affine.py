"""Arbitrage-free curves: Vasicek's, and the adjustment that frees Nelson-Siegel of arbitrage.

Their closed forms cancel when decay times maturity is small. The integrals behind those forms do
not, and Gauss-Legendre quadrature gives them to rounding for a product of up to 500.
"""

import numpy as np
import torch
from torch import Tensor

from torchdns.curves.nelson_siegel import average_decay, loadings_at
from torchdns.pieces import piece

# Nodes x = s² on (0, 1) crowd near 0, where the exponentials move.
_s, _w = np.polynomial.legendre.leggauss(48)
RULE = torch.from_numpy(np.stack([((_s + 1) / 2) ** 2, _w * (_s + 1) / 2]))


def vasicek_curve(
    maturities: Tensor,
    mean_reversion: Tensor,
    mean: Tensor,
    volatility: Tensor,
    price_of_risk: Tensor,
) -> tuple[Tensor, Tensor]:
    """The intercept and the loading, each `(..., maturities)`, of `y = intercept + loading * r`.

    With `B(t) = (1 - exp(-κt)) / κ`, the intercept averages `(κθ - σλ) B - σ²B² / 2` over `(0, τ)`.

    Args:
        maturities: In months.
        mean_reversion: κ, per year.
        mean: θ, in percent.
        volatility: σ, in percent per root year.
        price_of_risk: λ. A negative price gives a positive term premium.
    """
    nodes, weights = RULE.to(maturities, non_blocking=True)
    years = maturities / 12
    times = years.unsqueeze(-1) * nodes
    B = times * average_decay(mean_reversion[..., None, None] * times)
    drift = (mean_reversion * mean - volatility * price_of_risk).unsqueeze(-1)
    half_variance = volatility.square().unsqueeze(-1) / 200
    intercept = drift * (B @ weights) - half_variance * (B.square() @ weights)
    return intercept, average_decay(mean_reversion.unsqueeze(-1) * years)


def afns_adjustment(maturities: Tensor, decay: Tensor, diffusion_cov: Tensor) -> Tensor:
    """`(..., maturities)`: what arbitrage-free Nelson-Siegel subtracts from yields, in percent.

    It averages `b(t)' Ω b(t) / 2` over `(0, τ)`, where `b(t)` is `t` times the loadings at `t`.

    Args:
        maturities: In months.
        decay: `(...)`, per month.
        diffusion_cov: `(..., 3, 3)`, Ω in squared percent per year.
    """
    return _adjustment(maturities, decay.unsqueeze(-1), diffusion_cov.unsqueeze(-3))


@piece(0, 0, 2)
def _adjustment(maturity: Tensor, decay: Tensor, diffusion_cov: Tensor) -> Tensor:
    nodes, weights = RULE.to(maturity, non_blocking=True)
    months = maturity.unsqueeze(-1) * nodes
    b = loadings_at(decay.unsqueeze(-1) * months) * (months / 12).unsqueeze(-1)
    # A matrix product of this size would wake torch's threads.
    rows = b.mT.contiguous()
    products = ((rows * weights).unsqueeze(-2) * rows.unsqueeze(-3)).sum(-1)
    return (products * diffusion_cov).sum((-2, -1)) / 200
