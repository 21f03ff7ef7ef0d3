"""Random functions of common torch calls, and whether a piece of each means what torch means.

For a long search, run `python -m tests.pieces.random_functions SECONDS`.
"""

import itertools
import random
import sys
import time
from collections import Counter

import torch

from torchdns.pieces import piece

NAN, INF = float("nan"), float("inf")
# Few and exact in binary, so that ties are common, and are not made or undone by rounding.
ROUND = [-2.0, -1.0, -0.5, 0.0, 0.0, 0.25, 1.0, 1.0, 3.0]
ODD = [NAN, INF, -INF]

# `a` and `b` are earlier values, each with four numbers on its last axis, and `c` is a number.
MODELLED = """
a + b; a - b; a * b; a / b; c + a; c - a; a * c; c / a; a / c; -a; a.square(); a ** 3; a.abs()
torch.add(a, b, alpha=c); a.sub(b, alpha=2); a.addcmul(b, a, value=c); a.lerp(b, 0.25)
a.sqrt(); a.rsqrt(); a.reciprocal(); a.exp(); a.expm1(); a.erf(); a.sigmoid()
F.softplus(a); F.softplus(a, 10.0); F.softplus(a, beta=2, threshold=1); F.softplus(a, 1, 40)
a.maximum(b); torch.minimum(a, b); a.clamp_min(c); a.clamp_max(c); a.clamp(-1, 1); a.clamp(max=c)
a.clamp(1, -1); a.clamp(b, b + 1); a.clamp_min(b); torch.clamp(a, min=c)
a * (a < b); a * (a >= b); (a <= c).to(a); (a == b).to(a); b + (a != c); a.where(a > c, b)
torch.where((a > 0) & (b > 0), a, c); torch.where(~(a > 0) | a.isnan(), b, a)
a.masked_fill(b < c, c); a.masked_fill(a.isnan(), 0); a * (b > 0).any(-1, keepdim=True)
a + b.sum(-1, keepdim=True); a - b.mean(-1, True); a * b.amax(-1, keepdim=True)
a + b.amin(dim=-1)[..., None]; a.cumsum(-1); a.cummin(-1).values; a.sort(-1).values
torch.sort(a)[0]; a + (b > 0).sum(-1, keepdim=True); a + a.gather(-1, b.argmax(-1, keepdim=True))
F.pad(a.diff(), (1, 0), value=c); F.pad(a.diff(2, -1), (1, 1)); F.pad(a, (1, -1), "constant", c)
a.flip(-1); a[..., [2, 0, 0, 1]]; torch.cat([a[..., 1:], a[..., :1]], dim=-1); a.clone()
torch.cat(a.chunk(2, -1)[::-1], -1); torch.stack((a, a * c), -1).sum(-1); a[..., :]; a.contiguous()
a.unflatten(-1, (2, 2)).mT.flatten(-2); a.unflatten(-1, (2, 2)).tril().flatten(-2)
torch.diag_embed(a).sum(-1); a + torch.zeros_like(b); torch.full_like(a, c); a * b.new_ones(4)
a @ TABLE.to(a); (square(a) @ square(b)).flatten(-2); a.view(a.shape); a.to(b)
torch.linalg.inv_ex(square(a)).inverse.flatten(-2)
torch.linalg.solve_ex(square(a), square(a).exp()).result.flatten(-2)
torch.linalg.cholesky_ex(square(a)).L.flatten(-2)
torch.linalg.cholesky_ex(square(a) @ square(a).mT + torch.eye(2).to(a))[0].flatten(-2)
a.add_(b); a.mul_(c); a.clamp_min_(c); a.clamp_(-1, 1); a.neg_(); a.exp_(); a.__iadd__(c)
a.__itruediv__(b); a.masked_fill_(b > 0, c); a.cumsum_(-1); a.sigmoid_(); a.sub_(b, alpha=c)
"""
OTHERS = """
a.tanh(); a.log(); F.relu(a); F.relu(a, inplace=True); a.detach(); a.data; a.nan_to_num(); a ** c
a.to(torch.int64) * b; a.float().to(b); a.half().to(b); a.bool() * b; a.round(); a.sign(); a % 2
a.div(b, rounding_mode="floor"); a.sum(-1, True, dtype=torch.float32) + b; a.softmax(-1)
a.sort(-1, descending=True).values; a + a.sort(-1).indices; a.cummin(-1)[1] * b; a.roll(1, -1)
a.diff(dim=-1, prepend=a[..., :1]); a + a.max(-1, True).values; a * ((a > 0) + (b > 0))
a * (a > 0).mul(0.1); a + (~(a > 0).sum(-1, True)); a + a.sum(); a - a.mean(0); a / a.numel()
a.cumsum(0); a + torch.rand(4); F.dropout(a); a * WEIGHT; a * (2 * WEIGHT); torch.add(a, 1, out=b)
without_gradient(a); Reversed.apply(a); assigned(a, c); through_a_view(a, c); a.copy_(b); a.zero_()
a * a.tolist().__len__(); a.clone().fill_(c); torch.zeros(4).to(a).add_(a); a[..., b.argmax()] * b
torch.linalg.cholesky_ex(square(a), upper=True).L.flatten(-2); a.view(torch.int64) * b
F.pad(a.unsqueeze(-2), (1, -1), "replicate").squeeze(-2); a * (1.0 if a.sum() > 0 else 2.0)
"""


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x

    @staticmethod
    def backward(ctx, upstream):
        return -upstream


def without_gradient(x):
    with torch.no_grad():
        return 2 * x


def assigned(x, number):
    x[..., 0] = number
    return x


def through_a_view(x, number):
    x[..., 1:].add_(number)
    return x


def square(x):
    return x.unflatten(-1, (2, 2))


TABLE = torch.tensor([[1.0, 0, 2, 0], [0, 0, 1, 0], [0, 0, 0, 0], [0.5, 0, 0, -1]])
WEIGHT = torch.nn.Parameter(torch.tensor(2.0))


def _calls(text):
    return [call.strip() for line in text.strip().splitlines() for call in line.split(";")]


def random_source(rng):
    """The text of a function of `x` and `y`, and of a table."""
    lines, names = ["def function(x, y):", "u, v = x * 1, y + 0.5"], ["x", "y", "u", "v"]
    for step in range(rng.randint(1, 6)):
        call = rng.choice(_calls(OTHERS if rng.random() < 0.07 else MODELLED))
        first = names[-1] if rng.random() < 0.6 else rng.choice(names)
        number = rng.choice(ODD if rng.random() < 0.02 else ROUND)
        lines.append(f"a, b, c = {first}, {rng.choice(names)}, float('{number}')")
        lines.append(f"step{step} = {call}")
        names.append(f"step{step}")
    lines.append(f"return {names[-1]}, {rng.choice(names[2:])}")
    return "\n    ".join(lines)


def random_arguments(rng):
    batch = rng.choice([(), (), (1,), (3,), (4,), (2, 5)])
    kind = rng.choice(["smooth", "smooth", "positive", "ties", "odd"])
    dtype = torch.float32 if rng.random() < 0.1 else torch.float64

    def cell():
        if kind == "odd" and rng.random() < 0.15:
            return rng.choice(ODD)
        if kind in ("ties", "odd"):
            return rng.choice(ROUND)
        return rng.uniform(0.1 if kind == "positive" else -2, 2)

    shapes = (*batch, 4), (*rng.choice([batch, batch, ()]), 4)
    return [torch.empty(shape, dtype=dtype).apply_(lambda _: cell()) for shape in shapes]


def _answers(function, arguments):
    """The outputs, the arguments after the call, and the gradients; and whether a kernel ran."""
    leaves = [argument.clone().requires_grad_() for argument in arguments]
    given = [leaf * 1 for leaf in leaves]
    torch.manual_seed(0)
    outputs = function(*given)
    by_kernel = "_Operation" in type(outputs[0].grad_fn).__name__
    outputs = [output.expand_as(given[0]) for output in outputs]
    weights = torch.arange(outputs[0].numel()).view(outputs[0].shape).cos()
    total = sum((output * weights).sum() for output in outputs) + 0 * WEIGHT
    slopes = torch.autograd.grad(total, [*leaves, WEIGHT], materialize_grads=True)
    return [*outputs, *given], list(slopes), by_kernel


def _agree(found, expected, tolerance):
    scale = expected.abs().nan_to_num(0, 0, 0).max().item() + 1
    close = torch.isclose(found.double(), expected.double(), tolerance, tolerance * scale, True)
    return close & (found.dtype == expected.dtype)


def _rests_on_rounding(function, arguments, expected, tolerance):
    """Whether torch's own answers change that much when the arguments do in their last digits."""
    eps, generator = torch.finfo(arguments[0].dtype).eps, torch.Generator().manual_seed(0)
    for _ in range(12):
        nudged = [
            argument
            * (1 + eps * torch.randint(-4, 5, argument.shape, generator=generator).to(argument))
            for argument in arguments
        ]
        values, slopes, _ = _answers(function, nudged)
        pairs = zip(values + slopes, expected, strict=True)
        if not all(_agree(*pair, tolerance / 4).all() for pair in pairs):
            return True
    return False


def try_one(seed):
    """What became of one function. It raises if the piece gave anything but torch's answer."""
    rng, scope = random.Random(seed), {**globals(), "F": torch.nn.functional}
    source, arguments = random_source(rng), random_arguments(rng)
    exec(source, scope)
    try:
        values, slopes, _ = _answers(scope["function"], arguments)
    except (RuntimeError, IndexError, ValueError):
        return "torch refuses it"
    try:
        found_values, found_slopes, by_kernel = _answers(piece(1, 1)(scope["function"]), arguments)
    except NotImplementedError as error:
        assert "a piece cannot use" in str(error), source
        return "refused"

    tolerance = 1e-9 if arguments[0].dtype == torch.float64 else 1e-4
    pairs = zip(found_values + found_slopes, values + slopes, strict=True)
    agree = [_agree(*pair, tolerance) for pair in pairs]
    if all(cells.all() for cells in agree):
        return "equal, by the kernel" if by_kernel else "equal, by torch"
    report = f"seed {seed}\n{source}\n{arguments}\n{found_values + found_slopes}\n{values + slopes}"
    # A nudge would also undo a tie, so arguments that have ties get no such excuse.
    has_ties = any(cell in ROUND for cell in arguments[0].flatten().tolist())
    assert not has_ties, report
    assert _rests_on_rounding(scope["function"], arguments, values + slopes, tolerance), report
    return "rests on rounding"


if __name__ == "__main__":
    end, counts = time.monotonic() + float(sys.argv[1]), Counter()
    for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(10_000)):
        try:
            counts[try_one(seed)] += 1
        except Exception as error:
            counts["FAILED"] += 1
            print(seed, type(error).__name__, error, end="\n\n")
    print(dict(counts))
    sys.exit(counts["FAILED"] > 0)
