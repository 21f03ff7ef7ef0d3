"""Run by test_processes.py: train on some processes, and save the parameters."""

import sys
from functools import partial

import torch

import torchdns as td
from tests.networks import Volatility
from torchdns.training import ForecastModule, LikelihoodModule, PanelDataModule, make_trainer


def with_a_network():
    months = td.data.demo_countries(1)[0].maturities
    return td.with_network(td.AdaptiveNelsonSiegel(months), Volatility(len(months)), context=3)


def train(folder, devices, kind):
    # Five panels in batches of four leave one process with nothing in the second batch.
    panels = [
        td.demo_panel(40 + 7 * seed, seed).select(maturities=[3, 24, 60, 360]) for seed in range(5)
    ]
    model = td.DynamicNelsonSiegel(panels[0].maturities, shrinkage=5)
    if kind != "dns":
        panels = [panel[-40 - 7 * place :] for place, panel in enumerate(td.data.demo_countries(5))]
        model = td.AdaptiveNelsonSiegel(panels[0].maturities)
    module_class = LikelihoodModule
    if kind == "forecasts":
        model, module_class = with_a_network(), partial(ForecastModule, horizons=[1, 3])
    module = module_class(model, optimizer=partial(torch.optim.Adam, lr=0.01), starts=1)
    options = {"devices": devices, "strategy": "ddp" if devices > 1 else "auto"}
    trainer = make_trainer(
        folder, max_epochs=8, accelerator="cpu", enable_progress_bar=False, **options
    )
    trainer.fit(module, PanelDataModule(panels, validation=6, batch_size=4))
    if trainer.is_global_zero:
        module.result().save(folder, overwrite=True)
        torch.save(dict(trainer.callback_metrics), f"{folder}/logs.pt")


if __name__ == "__main__":
    train(sys.argv[1], int(sys.argv[2]), sys.argv[3])
