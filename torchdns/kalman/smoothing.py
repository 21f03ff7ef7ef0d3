"""The smoother in torch, in Durbin and Koopman's form, which inverts no state covariance."""

from collections.abc import Callable

from torch import Tensor
from torch.nn.functional import pad

from torchdns.kalman.outputs import Filtered
from torchdns.kalman.parallel import predict
from torchdns.kalman.system import StateSpace
from torchdns.numerics.linalg import matvec, symmetrize


def smooth(
    system: StateSpace,
    observations: Tensor,
    filtered: Filtered,
    later_evidence: Callable[[StateSpace, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
) -> tuple[Tensor, ...]:
    """The fields of `SmootherOutput`, from the filter's and a back end's `r` and `N`."""
    densities, means, covariances = filtered
    predicted_means, predicted_covs = predict(system, means, covariances)
    r, N = later_evidence(system, observations, predicted_means, predicted_covs)
    r, N = r[..., 1:, :], N[..., 1:, :, :]

    # Correcting the filtered moments, not the predicted ones, stays exact after a diffuse start.
    AP = system.during("transition", slice(1, None)) @ covariances[..., :-1, :, :]
    NAP = N @ AP
    return (
        densities.sum(-1),
        means + pad(matvec(AP.mT, r), (0, 0, 0, 1)),
        symmetrize(covariances - pad(AP.mT @ NAP, (0, 0, 0, 0, 0, 1))),
        AP - predicted_covs[..., 1:, :, :] @ NAP,
    )
