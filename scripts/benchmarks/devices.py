"""The rows of the benchmark for a GPU: the same work on the CPU, under "auto" and on the scan."""

import copy
from collections.abc import Callable
from functools import partial

import torch

import torchdns as td
from benchmarks.cases import Case

Task = Callable[[td.KalmanFilter, torch.Tensor], tuple[float, ...]]

# Each task ends by reading a number, which waits for all that the GPU was asked to do.


def gradient(model: td.KalmanFilter, yields: torch.Tensor) -> tuple[float, ...]:
    model.zero_grad()
    value = model.log_prob(yields).sum()
    value.backward()
    return value.item(), sum(raw.grad.square().sum() for raw in model.parameters()).item()


@torch.no_grad()
def paths(model: td.KalmanFilter, yields: torch.Tensor) -> tuple[float, ...]:
    return (model.simulate(yields, 12, 100_000, seed=0).yields.mean().item(),)


def fit(model: td.KalmanFilter, yields: torch.Tensor) -> tuple[float, ...]:
    return (td.fit(model, yields[0], starts=1, progress=False).log_likelihood,)


def placed(
    device: str,
    task: Task = gradient,
    kind: type = td.DynamicNelsonSiegel,
    panels: int = 1,
    dates: int = 324,
    agree: float = 1e-6,
) -> Case:
    panel = td.demo_panel(dates)
    model, yields = kind(panel.maturities), panel.yields.repeat(panels, 1, 1)
    model.initialize(panel.yields)
    rivals = {"cpu": partial(task, model, yields)}
    for backend in ("auto", "scan"):
        moved = copy.deepcopy(model).to(device)
        moved.backend = backend
        rivals[f"{device}, {backend}"] = partial(task, moved, yields.to(device))
    return rivals, agree


DEVICE_CASES: dict[str, Callable[[str], Case]] = {
    "gradient, 324 × 10": placed,
    "gradient, 9,000 × 10": partial(placed, dates=9000),
    "gradient, 256 × 324 × 10": partial(placed, panels=256),
    "gradient, 1,024 × 324 × 10": partial(placed, panels=1024),
    "gradient, adaptive, 324 × 10": partial(placed, kind=td.AdaptiveNelsonSiegel),
    "gradient, neural, 324 × 10": partial(placed, kind=td.NeuralNelsonSiegel),
    "gradient, neural, 64 × 324 × 10": partial(placed, kind=td.NeuralNelsonSiegel, panels=64),
    "fit, 324 × 10, one start": partial(placed, task=fit),
    # Each device has its own random numbers.
    "100,000 paths × 12 × 10": partial(placed, task=paths, agree=1e-2),
}
