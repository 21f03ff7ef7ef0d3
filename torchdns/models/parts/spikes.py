"""Bad cells that recur so often that the adaptive model would take them for the market."""

from torch import Tensor

from torchdns.models.parts.market_rules import SLOW, TICK

# A spike is this many times as large as any other maturity's move, and as a usual one.
_SPIKE = 8


def lone_spikes(yields: Tensor, months: float) -> list[int]:
    """By maturity, how often of late a quote jumped and came back while all others hardly moved.

    The rows of `yields` are `months` apart.
    """
    recent = yields[-round(SLOW / months) :]
    moves = recent[~recent.isnan().all(-1)].diff(dim=0).nan_to_num()
    if min(moves.shape) < 3:
        return [0] * yields.shape[-1]
    second_largest = moves.abs().topk(2).values[:, 1:]
    usual = second_largest.median().clamp_min(TICK)
    is_alone = moves.abs() > _SPIKE * second_largest.maximum(usual)
    return (is_alone[1:] & is_alone[:-1] & (moves[1:] * moves[:-1] < 0)).sum(0).tolist()
