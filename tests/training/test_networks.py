"""A model `with_network` in both modules, and the table of hyperparameters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch import nn
from torch.optim import Adam, AdamW
from torch.optim.lr_scheduler import OneCycleLR

import torchdns as td
from tests.oracles import close
from torchdns.cli.main import main
from torchdns.report import training_figures
from torchdns.training import (
    FigureLogger,
    ForecastModule,
    LikelihoodModule,
    PanelDataModule,
    make_trainer,
)

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")
ADAM = partial(Adam, lr=0.02)
MODULES = {"likelihood": LikelihoodModule, "crps": partial(ForecastModule, horizons=[1, 3])}


class Noisy(nn.Module):
    """In training it drops units, and keeps running statistics."""

    def __init__(self, columns):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(columns, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Tanh(), nn.Linear(4, 1)
        )

    def forward(self, past):
        return {"shock_scale": self.layers(past[:, -1] - past[:, 0]).exp()}


def with_gappy_covariate(panel, name="stress"):
    values = np.random.default_rng(len(panel)).normal(size=len(panel))
    values[:3], values[10::7] = np.nan, np.nan
    return panel.with_covariates(pd.DataFrame({name: values}, panel.dates))


def curves(count, covariates):
    panels = [panel[-36 - 4 * place :] for place, panel in enumerate(td.data.demo_countries(count))]
    return [with_gappy_covariate(panel) for panel in panels] if covariates else panels


def build(panels):
    kind = td.AdaptiveNelsonSiegel if len(panels) > 1 else td.DynamicNelsonSiegel
    network = Noisy(len(panels[0].maturities) + len(panels[0].covariate_names))
    return td.with_network(kind(panels[0].maturities), network, context=4)


@pytest.mark.parametrize("loss", MODULES)
@pytest.mark.parametrize(("count", "covariates"), [(1, True), (3, True), (3, False)])
def test_from_training_to_a_saved_run(tmp_path, loss, count, covariates):
    torch.manual_seed(0)
    panels = curves(count, covariates)
    assert len({len(panel.maturities) for panel in panels}) > 1 or count == 1
    module = MODULES[loss](build(panels), optimizer=ADAM, starts=1)
    data = PanelDataModule(panels, validation=6)
    figures = [FigureLogger(training_figures)] * (count == 1 and loss == "crps")
    trainer = make_trainer(tmp_path, max_epochs=2, callbacks=figures, enable_progress_bar=False)
    trainer.fit(module, data)
    assert len(module.history["trace"]) == 2
    assert module.model.input_network.network.layers[2].training

    # Each of these would differ with dropout on.
    close(trainer.validate(module, data, verbose=False)[0]["val_loss"], module.best.loss, 1e-6)
    assert data.held_out_losses(module.model) == data.held_out_losses(module.model)
    result, loaded = module.result(), td.load(tmp_path, model=build(panels))
    assert result.details == module.result().details
    assert loaded.forecast(3).equals(result.forecast(3))
    opened = type(module).load_from_checkpoint(
        tmp_path / "checkpoints/best.ckpt", model=build(panels)
    )
    assert td.fit(opened.model, panels[0], method=None).forecast(3).equals(result.forecast(3))

    if count > 1:
        last = module.result(count - 1)
        assert last.forecast(3).equals(result.apply(panels[-1]).forecast(3))
        again = td.load(
            last.save(tmp_path / "last"), build(panels).with_maturities(panels[-1].maturities)
        )
        assert again.forecast(3).equals(last.forecast(3))


@pytest.mark.parametrize("loss", MODULES)
def test_the_best_point_is_scored_without_dropout(tmp_path, loss):
    panels = curves(1, True)
    module = MODULES[loss](build(panels), optimizer=ADAM, starts=1)
    trainer = make_trainer(tmp_path, max_epochs=2, enable_progress_bar=False)
    trainer.fit(module, data := PanelDataModule(panels))
    close(trainer.test(module, data, verbose=False)[0]["test_loss"], module.best.loss, 1e-6)


def test_refusals():
    first, second = curves(2, False)
    panels = [with_gappy_covariate(first), with_gappy_covariate(second, "growth")]
    with pytest.raises(td.InputError, match=r"are stress and .* are growth"):
        PanelDataModule(panels).bind(build(panels))
    with pytest.raises(td.InputError, match="has dropout"):
        ForecastModule(build(panels)).configure_optimizers()


def hyperparameters(folder):
    log = EventAccumulator(str(folder / "tensorboard")).Reload()
    content = log.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    shown = parse_session_start_info_plugin_data(content).hparams
    return {name: getattr(value, value.WhichOneof("kind")) for name, value in shown.items()}


@pytest.mark.parametrize("loss", MODULES)
def test_hparams_has_the_settings_that_were_given(tmp_path, loss):
    panels = curves(1, False)
    module = MODULES[loss](
        build(panels),
        optimizer=partial(AdamW, lr=0.02, weight_decay=0.125, betas=(0.8, 0.9)),
        lr_scheduler=partial(OneCycleLR, max_lr=0.5, total_steps=9, pct_start=0.25),
        starts=1,
    )
    options = {"gradient_clip_val": 0.75, "gradient_clip_algorithm": "value", "max_epochs": 1}
    options |= {"accumulate_grad_batches": 2, "max_time": "00:01:00:00", "accelerator": "cpu"}
    make_trainer(tmp_path, enable_progress_bar=False, **options).fit(
        module, PanelDataModule(panels)
    )
    expected = {f"trainer.{name}": value for name, value in options.items()} | {
        "optimizer": "AdamW",
        "optimizer.weight_decay": 0.125,
        "optimizer.betas": "[0.8, 0.9]",
        "lr_scheduler": "OneCycleLR",
        "lr_scheduler.max_lr": 0.5,
        "lr_scheduler.pct_start": 0.25,
        "network": "Noisy",
        "loss": None if loss == "likelihood" else loss,
    }
    shown = hyperparameters(tmp_path)
    assert {name: shown.get(name) for name in expected} == expected


def test_hparams_has_the_commands_settings(tmp_path):
    command = (
        "train --starts 1 --no_report --trainer.max_epochs 1 --trainer.gradient_clip_val 0.5 "
        "--optimizer AdamW --optimizer.weight_decay 0.25 --lr_scheduler OneCycleLR "
        "--lr_scheduler.max_lr 0.1 --lr_scheduler.total_steps 9 --lr_scheduler.pct_start 0.75 --out"
    )
    assert main([*command.split(), str(tmp_path / "run")]) == 0
    shown = hyperparameters(tmp_path / "run")
    names = "trainer.gradient_clip_val", "optimizer.weight_decay", "lr_scheduler.pct_start"
    assert [shown[name] for name in names] == [0.5, 0.25, 0.75]


def test_a_network_that_ends_as_it_began_says_so(tmp_path):
    (panel,) = curves(1, covariates=False)
    uphill = partial(Adam, lr=0.1, maximize=True)
    module = ForecastModule(build([panel]), [1], optimizer=uphill, starts=1)
    trainer = make_trainer(tmp_path, max_epochs=2, enable_progress_bar=False)
    trainer.fit(module, PanelDataModule(panel))
    assert any("no epoch beat the start" in note for note in module.result().notes)
