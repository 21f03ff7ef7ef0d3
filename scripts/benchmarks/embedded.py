"""The rows for a model inside a network: subclassed, with inputs, on windows, and streamed."""

from pathlib import Path

import torch

import torchdns as td
from benchmarks import peers
from benchmarks.cases import SAME, Case, gradient, started


class Subclass(td.DynamicNelsonSiegel):
    """Any subclass builds its system from the layers, whatever it changes."""


def begun(kind: type[td.YieldCurveModel], panel: td.YieldPanel) -> td.YieldCurveModel:
    model = kind(panel.maturities)
    model.initialize(panel.yields)
    return model


def with_inputs(
    model: td.YieldCurveModel, yields: torch.Tensor, **inputs: torch.Tensor
) -> peers.Work:
    """The gradient reaches the inputs too, as it would a network."""

    def work() -> tuple[torch.Tensor]:
        model.zero_grad()
        for rows in inputs.values():
            rows.grad = None
        value = model.log_prob(yields, **inputs).sum()
        value.backward()
        return (value.detach(),)

    return work


def scaled(panel: td.YieldPanel, yields: torch.Tensor) -> dict[str, peers.Work]:
    noise = torch.randn(*yields.shape[:-1], 3, generator=torch.Generator().manual_seed(0))
    scale, model = (0.1 * noise.double()).exp().requires_grad_(), started(panel)
    theirs = peers.dynamax_gradient(model, yields, scale)
    return {
        "torchdns": with_inputs(model, yields, shock_scale=scale),
        "dynamax": lambda: theirs()[:1],
    }


def windows(panel: td.YieldPanel) -> torch.Tensor:
    return panel.yields.unfold(0, 120, 3)[:64].mT.contiguous()


def other_classes(folder: Path) -> Case:
    panel = td.demo_panel()
    return {
        "an empty subclass": gradient(begun(Subclass, panel), panel.yields),
        "Svensson": gradient(begun(td.DynamicSvensson, panel), panel.yields),
        "dynamax, the default model": peers.dynamax_gradient(started(panel), panel.yields),
    }, None


def one_panel(folder: Path) -> Case:
    panel = td.demo_panel()
    return scaled(panel, panel.yields), SAME


def many_windows(folder: Path) -> Case:
    panel = td.demo_panel()
    return scaled(panel, windows(panel)), SAME


def adaptive(folder: Path) -> Case:
    panel = td.demo_panel()
    return {
        "torchdns": with_inputs(begun(td.AdaptiveNelsonSiegel, panel), windows(panel)),
        "dynamax, as in the row above": scaled(panel, windows(panel))["dynamax"],
    }, None


def streamed(folder: Path) -> Case:
    panel = td.demo_panel()

    @torch.no_grad()
    def one_date(kind: type[td.YieldCurveModel]) -> peers.Work:
        model = begun(kind, panel)
        state, row = model(panel.yields[:-1]).state, panel.yields[-1:]
        return torch.no_grad()(lambda: model(row, state=state))

    return {
        "a default gradient": gradient(started(panel), panel.yields),
        "default": one_date(td.DynamicNelsonSiegel),
        "adaptive": one_date(td.AdaptiveNelsonSiegel),
    }, None


EMBEDDED = {
    "gradient, embedded, 324 × 10": other_classes,
    "gradient, embedded, 324 × 10 with shock_scale": one_panel,
    "gradient, embedded, 64 × 120 × 10 with shock_scale": many_windows,
    "gradient, embedded, the adaptive model on those windows": adaptive,
    "embedded, one streamed date": streamed,
}
