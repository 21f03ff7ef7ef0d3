"""Which forecasts count, and how much; and what a run on them records."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.utils import parameters_to_vector
from torch.optim import SGD, Adam
from torch.utils.data import DataLoader

import torchdns as td
from tests.examples import MONTHS, panel_for, started
from tests.oracles import close
from torchdns.cli.main import main
from torchdns.training import ForecastModule, LikelihoodModule, PanelDataModule, make_trainer

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")
ADAM = partial(Adam, lr=0.02)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
HORIZONS = [1, 4]


def trainer(**options):
    return Trainer(accelerator="cpu", enable_model_summary=False, **QUIET, **options)


def with_yields(panel, yields):
    return td.YieldPanel(**{**vars(panel), "yields": yields})


def ragged(panel, seed):
    """With empty rows at the start and inside, and single gaps."""
    rng, yields = np.random.default_rng(seed), panel.yields.clone()
    yields[torch.tensor(rng.random(yields.shape) < 0.1)] = torch.nan
    yields[: seed + 1], yields[20:23] = torch.nan, torch.nan
    return with_yields(panel, yields)


def curves():
    countries = td.data.demo_countries(3)
    return [ragged(panel[-36 - 5 * seed :], seed) for seed, panel in enumerate(countries)]


def weights(module):
    return parameters_to_vector(module.parameters())


def mean_of(module, batches):
    with torch.no_grad():
        pairs = [(float(module.loss(batch)), batch.cells) for batch in batches]
    return np.average([loss for loss, _ in pairs], weights=[cells for _, cells in pairs])


@torch.no_grad()
def log_scores_by_loop(model, y, targets, warm_up):
    """Of the outcomes in these rows, from one `forecast` each."""
    scores = []
    for target in targets:
        for horizon in HORIZONS:
            past = y[: max(target - horizon + 1, 0)]
            if (~past.isnan()).any(1).sum() >= warm_up:
                law = model.forecast(past, horizon)
                normal = torch.distributions.Normal(law.mean[-1], law.std[-1], validate_args=False)
                scores.append(normal.log_prob(y[target]))
    return torch.cat(scores)


@pytest.mark.parametrize("warm_up", [1, 9])
def test_the_losses_are_means_over_the_outcomes_of_each_span(warm_up):
    panels = [ragged(td.demo_panel(30 + 6 * seed, seed), seed) for seed in range(3)]
    model = td.DynamicNelsonSiegel(panels[0].maturities)
    module = ForecastModule(model, HORIZONS, "log_score", warm_up=warm_up, starts=1)
    data = PanelDataModule(panels, validation=3, batch_size=2)
    module.start(data)
    training, held_out = [], []
    for y in (panel.yields for panel in panels):
        training.append(log_scores_by_loop(model, y, range(len(y) - 3), warm_up))
        held_out.append(log_scores_by_loop(model, y, range(len(y) - 3, len(y)), warm_up))
    close(mean_of(module, data.train_dataloader()), -torch.cat(training).nanmean(), 1e-9)
    (logs,) = trainer().validate(module, data, verbose=False)
    close(logs["val_loss"], -torch.cat(held_out).nanmean(), 1e-6)
    close(data.held_out_losses(model), [-float(scores.nanmean()) for scores in held_out], 1e-9)


def test_a_pool_weighs_each_forecast_that_exists_alike():
    panels = curves()
    model = td.AdaptiveNelsonSiegel(panels[0].maturities)
    module, data = ForecastModule(model, HORIZONS), PanelDataModule(panels, batch_size=2)
    module.start(data)
    scores = [
        model.with_maturities(panel.maturities)
        .forecast_each(panel.yields, HORIZONS)
        .crps(td.outcomes(panel.yields, HORIZONS))
        .flatten()
        for panel in panels
    ]
    close(mean_of(module, data.train_dataloader()), torch.cat(scores).nanmean(), 1e-9)


@pytest.mark.parametrize("kind", [td.DynamicNelsonSiegel, td.AdaptiveNelsonSiegel])
@pytest.mark.parametrize("window", [3, 11])
def test_windows_hold_each_forecast_of_the_span_once(kind, window):
    panel = ragged(td.demo_panel(64), 2)
    module = ForecastModule(kind(panel.maturities), HORIZONS, starts=1)
    data = PanelDataModule(panel, validation=5, window=window, batch_size=4)
    module.start(data)
    windows, (whole,) = list(data.train_dataloader()), data.span_dataloader()
    assert sum(batch.cells for batch in windows) == whole.cells
    for batch in windows:
        assert module.scoring.losses(module.model, batch).count_nonzero() == batch.cells
    # A run-up only approximates the whole past.
    assert mean_of(module, windows) == pytest.approx(mean_of(module, [whole]), rel=0.03)


@pytest.mark.parametrize("pooled", [False, True])
def test_spoiling_held_out_rows_changes_no_step(pooled):
    def trained(shift):
        panels = []
        for panel in curves()[: 1 + 2 * pooled]:
            yields = panel.yields.clone()
            yields[-6:] += shift * torch.arange(1, 7)[:, None]
            panels.append(with_yields(panel, yields))
        kind = td.AdaptiveNelsonSiegel if pooled else td.DynamicNelsonSiegel
        module = ForecastModule(kind(panels[0].maturities), HORIZONS, optimizer=ADAM, starts=1)
        data = PanelDataModule(panels, validation=6, window=16, batch_size=3)
        trainer(max_epochs=3).fit(module, data)
        return module

    clean, spoiled = trained(0.0), trained(0.3)
    assert len(clean.history["trace"]) >= 3
    assert spoiled.history["trace"] == clean.history["trace"]
    assert spoiled.best.loss > clean.best.loss


def test_the_penalty_weighs_the_same_in_any_unit():
    def gradient_of_the_logarithm(unit):
        panel = td.demo_panel(40)
        model = td.AdaptiveNelsonSiegel(panel.maturities, lower_bound=None)
        model.momentum = 0.3
        module = ForecastModule(model, HORIZONS, optimizer=partial(SGD, lr=0), warm_start=True)
        run = trainer(max_epochs=1)
        run.fit(module, PanelDataModule(with_yields(panel, unit * panel.yields)))
        (batch,) = module.data.train_dataloader()
        loss = run.callback_metrics["train_loss"]
        close((loss / module.loss(batch)).log(), model.penalty() / (batch.cells / 2), 1e-5)
        return run.callback_metrics["grad_norm"] / loss

    close(gradient_of_the_logarithm(3.0), gradient_of_the_logarithm(1.0), 1e-4)


@pytest.mark.parametrize("validation", [0, 12])
def test_tensorboard_shows_a_backtests_scores_by_horizon(tmp_path, validation):
    panel = ragged(td.demo_panel(50), 0)
    model = td.AdaptiveNelsonSiegel(panel.maturities)
    module = ForecastModule(model, ["1M", "4M"], optimizer=partial(SGD, lr=0))
    data = PanelDataModule(panel, validation)
    make_trainer(tmp_path, max_epochs=1, enable_progress_bar=False).fit(module, data)
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert "log_likelihood" not in log.Tags()["scalars"]
    first, align = (-12, "targets") if validation else (13, "origins")
    scores = td.backtest(
        model, panel, panel.dates[first], HORIZONS, method=None, align=align
    ).scores
    for horizon in HORIZONS:
        by_maturity, name = (
            scores.loc[horizon],
            f"{'val' if validation else 'train'}_crps/{horizon}",
        )
        mean = partial(np.average, weights=by_maturity["count"])
        close(log.Scalars(name)[-1].value, mean(by_maturity["crps"]), 1e-6)
        walks = by_maturity["crps"] / by_maturity["crps_ratio"]
        close(log.Scalars(f"{name}_random_walk")[-1].value, mean(walks), 1e-6)


def test_a_resumed_run_ends_where_an_unbroken_one_does_and_keeps_its_loss(tmp_path, small_panel):
    def run(folder, epochs, ckpt_path=None, kind=ForecastModule, **options):
        module = kind(td.DynamicNelsonSiegel(MONTHS), optimizer=ADAM, starts=1, **options)
        data = PanelDataModule(small_panel, validation=8, window=20, batch_size=2)
        fit = make_trainer(tmp_path / folder, max_epochs=epochs, enable_progress_bar=False).fit
        fit(module, data, ckpt_path=ckpt_path)
        return module

    whole, last = run("whole", 4), tmp_path / "part/checkpoints/last.ckpt"
    run("part", 2)
    for changed, named in [
        ({"loss": "log_score"}, "loss=crps"),
        ({"horizons": [1, 6]}, r"horizons=\[1, 6, 12\]"),
        ({"warm_up": 5}, "warm_up=1"),
        ({"kind": LikelihoodModule}, "loss=crps"),
    ]:
        with pytest.raises(td.InputError, match=named):
            run("other", 4, last, **changed)
    resumed = run("part", 4, last, horizons=["1M", "6M", "1Y"])
    assert resumed.history["trace"] == whole.history["trace"]
    opened = ForecastModule.load_from_checkpoint(tmp_path / "part/checkpoints/best.ckpt")
    assert torch.equal(weights(opened), weights(whole))
    assert opened.hparams["horizons"] == ["1M", "6M", "1Y"]

    run("likelihood", 1, kind=LikelihoodModule)
    with pytest.raises(td.InputError, match="loss=likelihood"):
        run("other", 4, tmp_path / "likelihood/checkpoints/last.ckpt")


def test_the_command_writes_a_result_that_claims_nothing_of_the_likelihood(tmp_path, capsys):
    command = "train --loss crps --horizons 1,3M --starts 1 --validation 12 --trainer.max_epochs 1"
    assert main([*command.split(), "--no_report", "--out", str(tmp_path / "run")]) == 0
    assert "trained on the CRPS at 1, 3 dates ahead" in capsys.readouterr().out
    result = td.load(tmp_path / "run")
    assert not result.converged
    assert result.trace.empty
    assert result.parameters["std_error"].isna().all()
    y = result.panel.yields
    scores = result.model.forecast_each(y, [1, 3]).crps(td.outcomes(y, [1, 3]))
    held_out = torch.cat([scores[-13:, 0], scores[-15:, 1]]).nanmean()
    close(result.details["validation_loss"], held_out, 1e-9)
    assert main(["train", "--horizons", "1,3", "--out", str(tmp_path / "other")]) == 1
    assert "add --loss crps" in capsys.readouterr().err


def test_a_plain_loader(small_panel):
    y = small_panel.yields
    model = td.fit(td.AdaptiveNelsonSiegel(MONTHS), small_panel, method=None).model
    module = ForecastModule(model, 3, optimizer=ADAM)
    loader = DataLoader([y[:30], y[-30:]], batch_size=2)
    trainer(max_epochs=2).fit(module, loader, loader)
    (batch,) = loader
    expected = model.forecast_each(batch, 3).crps(td.outcomes(batch, 3)).nanmean()
    close(module.best.loss, expected, 1e-6)


def test_macro_series_are_not_scored():
    model, *_ = started("yields-macro")
    module, data = (
        ForecastModule(model, [2], warm_start=True),
        PanelDataModule(panel_for("yields-macro")),
    )
    module.start(data)
    (batch,) = data.train_dataloader()
    y = batch.observations
    scores = model.forecast_each(y, [2]).crps(td.outcomes(y, [2]))
    assert y.shape[-1] > len(MONTHS)
    close(module.loss(batch), scores[..., : len(MONTHS)].nanmean(), 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "mse"}, "crps"),
        ({"horizons": []}, "empty"),
        ({"horizons": [0]}, "horizon"),
        ({"horizons": ["soon"]}, "soon"),
        ({"horizons": [6, "6M"]}, "twice"),
        ({"horizons": [1, 500]}, "horizon 500"),
        ({"horizons": ADAM}, "optimizer="),
        ({"warm_up": 500}, "warm-up of 500"),
    ],
)
def test_refusals(small_panel, options, message):
    with pytest.raises(td.InputError, match=message):
        ForecastModule(td.DynamicNelsonSiegel(MONTHS), **options).start(
            PanelDataModule(small_panel)
        )


def test_a_step_waits_for_no_host():
    """On the meta device, reading a value or mixing in a CPU tensor fails."""
    panels = curves()
    model = td.AdaptiveNelsonSiegel(panels[0].maturities, backend="scan")
    module, data = ForecastModule(model, HORIZONS), PanelDataModule(panels, window=16)
    module.start(data)
    (batch,) = data.train_dataloader()
    module.to("meta").loss(move_data_to_device(batch, torch.device("meta"))).backward()
    assert all(raw.grad.is_meta for raw in module.parameters())
