"""The filter and smoother as associative scans, of depth log(dates), in plain torch operations.

After Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian smoothers".
Each date is first conditioned on the state before it, so `Z Q Z' + H` must be positive definite.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdns.kalman.outputs import Filtered
from torchdns.kalman.parallel import predict, weigh
from torchdns.kalman.system import StateSpace
from torchdns.numerics.linalg import concatenate, identity_like, matvec, symmetrize


def associative_scan(combine: Callable[[Tensor, Tensor], Tensor], items: Tensor) -> Tensor:
    """Every prefix of `items` along axis 0, folded by `combine(earlier, later)`."""
    count = items.shape[0]
    if count < 2:
        return items
    odd = associative_scan(combine, combine(*_neighbours(items)))
    even = combine(odd[: (count - 1) // 2], items[2::2]) if count > 2 else odd[:0]
    woven = torch.stack([odd[: len(even)], even], 1).flatten(0, 1)
    return torch.cat([items[:1], woven, odd[len(even) :]])


def log_likelihood(system: StateSpace, observations: Tensor) -> Tensor:
    """The total alone needs no prefixes: spans are joined in pairs until one is left."""
    spans, log_scale = _single_dates(system, observations)
    widenings = [identity_like(spans).expand_as(spans[:1, ..., 0, :, :])]
    while len(spans) > 1:
        joined, widening = _join(*_neighbours(spans))
        widenings.append(widening.view(-1, *widenings[0].shape[1:]))
        spans = torch.cat([joined, spans[-1:]]) if len(spans) % 2 else joined
    log_widening: Tensor = torch.linalg.slogdet(torch.cat(widenings)).logabsdet.sum(0)
    return log_scale - (log_widening + spans[0, ..., 2, -1, -1]) / 2


def run_filter(system: StateSpace, observations: Tensor) -> Filtered:
    spans, _ = _single_dates(system, observations)
    prefixes = associative_scan(lambda earlier, later: _join(earlier, later)[0], spans)
    F, C, _ = prefixes.movedim(0, -4).unbind(-3)
    means, covariances = F[..., :-1, -1] + _centre(system), symmetrize(C[..., :-1, :-1])
    _, errors, log_scale = weigh(system, observations, *predict(system, means, covariances))
    return Filtered(log_scale - errors.square().sum(-1) / 2, means, covariances)


def later_evidence(
    system: StateSpace, observations: Tensor, predicted_means: Tensor, predicted_covs: Tensor
) -> tuple[Tensor, Tensor]:
    """Durbin and Koopman's `r` and `N`: what the dates from `t` on say about the state at `t`."""
    evidence = weigh(system, observations, predicted_means, predicted_covs)
    information = evidence.information
    onward = system.over_time("transition").roll(-1, -3)
    carry = onward @ (identity_like(information) - predicted_covs @ information)
    items = concatenate([carry.mT, information, evidence.score.unsqueeze(-2)], -2).movedim(-3, 0)
    folded = associative_scan(_join_evidence, items.flip(0)).flip(0).movedim(0, -3)
    return folded[..., -1, :], folded[..., system.states : -1, :]


def _centre(system: StateSpace) -> Tensor:
    """Spans measure the state from here: they hold its squares, which a large mean would swamp."""
    return system.initial_mean.detach().unsqueeze(-2)


def _single_dates(system: StateSpace, observations: Tensor) -> tuple[Tensor, Tensor]:
    """The one-date spans, `(dates, ..., 3, n + 1, n + 1)`, and the total of their log scales.

    A span is three matrices. Given the state `x` before it, the state at its end is `N(F x, C)`,
    and its data have log density `-x'Jx / 2` plus the log scale. A last state, always 1, carries
    the intercepts. The initial distribution is a first step that ignores the state before it.
    """
    centre, first, later = _centre(system), slice(1), slice(1, None)
    start = system.initial_mean.unsqueeze(-2), system.initial_cov.unsqueeze(-3)
    steps = [(first, torch.zeros_like(start[1]), *start)]
    if observations.shape[-2] > 1:
        A, c, Q = (
            system.during(name, later) for name in ("transition", "state_intercept", "shock_cov")
        )
        steps.append((later, A, c + matvec(A, centre), Q))

    spans, total = [], observations.new_zeros(())
    for dates, A, c, Q in steps:
        Q = symmetrize(Q)
        Z, v, log_scale = weigh(system.cut(dates), observations[..., dates, :], c, Q)
        gain = Q @ Z.mT
        errors = concatenate([-(Z @ A).mT, v.unsqueeze(-2)], -2)
        F = concatenate([A.mT, (c - centre).unsqueeze(-2)], -2).mT + gain @ errors.mT
        F = concatenate([F, identity_like(F)[-1:]], -2)
        C = pad(Q - gain @ gain.mT, (0, 1, 0, 1))
        spans.append(torch.stack(torch.broadcast_tensors(F, C, errors @ errors.mT), -3))
        total = total + log_scale.expand(v.shape[:-1]).sum(-1)
    return concatenate(spans, -4).movedim(-4, 0), total


def _neighbours(items: Tensor) -> tuple[Tensor, ...]:
    """The earlier and the later item of each pair. An odd last item is left out."""
    paired = items[:-1] if len(items) % 2 else items
    return paired.unflatten(0, (-1, 2)).unbind(1)


def _join(earlier: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
    """Two spans as one, and the factor by which the state between them widens the later data."""
    F1, C1, J1 = earlier.flatten(0, -4).unbind(1)
    F2, C2, J2 = later.flatten(0, -4).unbind(1)
    widening = torch.baddbmm(identity_like(C1), C1, J2)
    M = torch.linalg.inv_ex(widening).inverse
    MF = M.bmm(F1)
    C = torch.baddbmm(C2, F2.bmm(M).bmm(C1), F2.mT)
    J = torch.baddbmm(J1, MF.mT, J2.bmm(F1))
    return torch.stack([F2.bmm(MF), C, J], 1).view(earlier.shape), widening


def _join_evidence(later: Tensor, earlier: Tensor) -> Tensor:
    """Each item stacks `L'`, `N` and `r'`, and maps `(r, N)` to `(r + L'r, N + L'NL)`."""
    n = later.shape[-1]
    L2, N2, r2 = later.split([n, n, 1], -2)
    L1, N1, r1 = earlier.split([n, n, 1], -2)
    return torch.cat([L1 @ L2, N1 + L1 @ N2 @ L1.mT, r1 + r2 @ L1.mT], -2)
