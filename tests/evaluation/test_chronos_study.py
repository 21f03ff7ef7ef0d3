"""The study's script, with a stand-in for the pretrained model."""

import importlib
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torchdns as td
from tests.oracles import close

PANEL = td.demo_panel(40)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module("chronos_study")


def test_the_random_walk_is_the_one_in_every_ratio(study):
    close(study.random_walk(PANEL, None).scores[["rmse_ratio", "crps_ratio"]], 1.0)


def test_each_origin_gets_its_own_forecast_and_the_folder_keeps_them(study, monkeypatch, tmp_path):
    batches = []

    def predict(contexts, horizon, batch_size, cross_learning):
        batches.append(cross_learning)
        crossed = torch.tensor([[0.0], [-1.0], [1.0]]).expand(3, horizon)
        return [context[:, -1, None, None] + crossed for context in contexts]

    pipeline = SimpleNamespace(predict=predict, quantiles=[0.05, 0.5, 0.95])
    monkeypatch.setattr(study.chronos_forecaster, "pipeline", lambda: pipeline)
    first, again = (study.kept_backtest(tmp_path, "Chronos-2", "a", PANEL, None) for _ in range(2))
    close(first.forecasts["mean"], first.forecasts["random_walk"], 1e-5)
    assert again.scores.equals(first.scores)
    assert batches == [False]

    study.kept_backtest(tmp_path, "Chronos-2", "a", PANEL[:-1], None)
    assert len(batches) == 2


def test_the_network_learns_from_no_panel_after_the_first_origin(study, monkeypatch):
    monkeypatch.setattr(study.crps_network, "train", partial(study.crps_network.train, epochs=2))
    panel, other = (curve[-56:] for curve in td.data.demo_countries(2))

    def forecasts(spoiled_from):
        yields = other.yields.clone()
        yields[spoiled_from:] *= 1.5
        pool = [panel, td.YieldPanel(**{**vars(other), "yields": yields})]
        return study.with_network(panel, panel.dates[42], pool).forecasts

    assert other.dates.equals(panel.dates)
    clean = forecasts(56)
    assert forecasts(42).equals(clean)
    assert not forecasts(20).equals(clean)
