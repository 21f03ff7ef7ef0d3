from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.utils import parameters_to_vector
from torch.optim import LBFGS, SGD, Adam
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau

import torchdns as td
from tests.examples import ALL, MONTHS, panel_for, started
from tests.oracles import close
from torchdns.training import AtomicCheckpointIO, LikelihoodModule, PanelDataModule

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")
ADAM = partial(Adam, lr=0.02)


def test_the_default_optimiser_reaches_the_peak_and_tensorboard_reads_the_log(
    train, small_panel, tmp_path
):
    result = train().result()
    assert result.converged
    assert result.log_likelihood == pytest.approx(
        td.fit(td.DynamicNelsonSiegel(MONTHS), small_panel, starts=1).log_likelihood, abs=1e-3
    )
    log = EventAccumulator(str(tmp_path / "run" / "tensorboard")).Reload()
    assert {"train_loss", "grad_norm", "learning_rate", "decay", "roots/1", "noise_std/3M"} <= set(
        log.Tags()["scalars"]
    )
    assert log.PluginTagToContent("hparams")
    losses = [event.value for event in log.Scalars("train_loss")]
    # A line search's trials would be more, and some of them higher.
    assert len(losses) == len(result.trace)
    assert (np.diff(losses) <= 0).all()
    close(log.Scalars("decay")[-1].value, result.model.decay, 1e-6)


def test_two_step_to_the_published_optimum_without_the_search(train, us):
    result = train(PanelDataModule(us), td.DynamicNelsonSiegel(us.maturities)).result()
    assert result.converged
    assert result.log_likelihood >= 2270.04


@pytest.mark.parametrize("name", ALL)
def test_every_model_trains(train, name):
    result = train(
        PanelDataModule(panel_for(name)), ALL[name](), trainer={"max_epochs": 2}
    ).result()
    assert result.trace.iloc[1] > result.trace.iloc[0]
    assert result.log_likelihood == pytest.approx(result.trace.iloc[1])
    assert not result.converged


def test_lbfgs_moves_with_one_iteration_a_step(train):
    optimizer = partial(LBFGS, max_iter=1, line_search_fn="strong_wolfe")
    assert (np.diff(train(optimizer=optimizer, trainer={"max_epochs": 5}).result().trace) > 0).all()


class Cliff(td.DynamicNelsonSiegel):
    """Its likelihood is NaN just beyond its start."""

    def log_prob(self, observations, **inputs):
        return super().log_prob(observations, **inputs) + (0.2 - (self.mean - 3).abs().max()).sqrt()


def test_a_line_search_turns_back_from_nan(train):
    model = Cliff(MONTHS)
    model.mean = 3
    module = train(model=model, warm_start=True, trainer={"max_epochs": 6})
    assert np.isfinite(module.history["trace"]).all()
    assert module.history["trace"][-1] > module.history["trace"][0]
    assert (model.mean - 3).abs().max() <= 0.2


@pytest.mark.parametrize("optimizer", [partial(SGD, lr=1e4), partial(LBFGS, lr=1e4)])
def test_a_diverging_run_keeps_its_best_point(train, optimizer):
    result = train(optimizer=optimizer, trainer={"max_epochs": 20}).result()
    assert not result.converged
    assert result.log_likelihood == pytest.approx(result.trace.max())


def test_validation_is_the_one_step_likelihood_of_unseen_dates(train, small_panel):
    module = train(PanelDataModule(small_panel, validation=24), optimizer=ADAM, patience=4)
    result, held_out = module.result(), module(small_panel.yields).log_likelihoods[96:].sum()
    close(-module.best.loss * 24 * 6, held_out)
    close(result.details["validation_log_likelihood"], held_out)
    assert "best validation loss, unbeaten for 4 epochs" in result.message

    changed = td.YieldPanel(
        small_panel.yields + (torch.arange(120) >= 96)[:, None], MONTHS, small_panel.dates
    )
    other = train(
        PanelDataModule(changed, validation=0.2),
        folder="other",
        optimizer=ADAM,
        trainer={"max_epochs": 3},
    )
    assert other.history["trace"] == module.history["trace"][:3]


def test_lightnings_early_stopping(train, small_panel):
    stopper = EarlyStopping("val_loss", patience=1, min_delta=1.0)
    module = train(
        PanelDataModule(small_panel, validation=24), optimizer=ADAM, trainer={"callbacks": stopper}
    )
    assert module.current_epoch == 2
    assert "stopped by a callback" in module.result().message


def test_windows_cover_the_span_and_are_shuffled_into_batches(small_panel):
    data = PanelDataModule(small_panel, validation=10, window=50, stride=25, batch_size=3)
    data.bind(td.DynamicNelsonSiegel(MONTHS))
    batches = list(data.train_dataloader())
    assert [batch.observations.shape for batch in batches] == [(3, 50, 6), (1, 50, 6)]
    firsts = torch.cat([batch.observations[:, 0, 0] for batch in batches])
    assert set(firsts.tolist()) == set(small_panel.yields[[0, 25, 50, 60], 0].tolist())


def test_panels_of_unequal_length_and_maturities_add_up(small_panel):
    panels = [small_panel, small_panel[10:47].select(maturities=["3M", "2Y", "10Y"])]
    data, model = PanelDataModule(panels), started("dns")[0]
    data.bind(model)
    (batch,) = data.train_dataloader()
    narrow = panels[0].yields[10:47].clone()
    narrow[:, 1::2] = np.nan
    total = model.log_prob(panels[0].yields) + model.log_prob(narrow)
    close(LikelihoodModule(model).loss(batch), -total / (720 + 111))


def test_many_panels_converge_together(train, small_panel):
    module = train(
        PanelDataModule([small_panel, td.demo_panel(50, seed=1).select(maturities=MONTHS)]),
        starts=3,
    )
    assert module.result(1).converged
    assert len(module.result(1).factors()) == 50


def test_a_plain_trainer_and_loader(small_panel):
    model = started("dns")[0]
    before = model.log_prob(small_panel.yields)
    loader = torch.utils.data.DataLoader(
        torch.utils.data.TensorDataset(small_panel.yields.view(4, 30, 6)), batch_size=2
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=5, accelerator="cpu", **quiet).fit(LikelihoodModule(model, ADAM), loader)
    assert model.log_prob(small_panel.yields) > before


def test_lbfgs_refuses_minibatches(train, small_panel):
    with pytest.raises(td.InputError, match="same data at every step"):
        train(PanelDataModule(small_panel, window=30, batch_size=2))


def test_the_neural_model_learns_changing_volatility(train):
    truth = td.DynamicNelsonSiegel(MONTHS)
    scale = torch.where(torch.arange(300) % 60 < 30, 0.3, 2.0)
    y = truth.simulate(None, 300, 1, seed=0, shock_scale=scale, noise_scale=scale).yields[0]
    plain = (
        td.fit(td.DynamicNelsonSiegel(MONTHS), y[:240], starts=1)
        .model(y)
        .log_likelihoods[240:]
        .sum()
    )
    module = train(
        PanelDataModule(y, validation=60),
        td.NeuralNelsonSiegel(MONTHS),
        optimizer=ADAM,
        trainer={"max_epochs": 40},
    )
    assert module.result().details["validation_log_likelihood"] > plain + 50


@pytest.mark.parametrize(
    ("options", "data"),
    [
        ({}, {}),
        (
            {"optimizer": ADAM, "lr_scheduler": partial(CosineAnnealingLR, T_max=8)},
            {"window": 40, "batch_size": 2, "validation": 12},
        ),
        (
            {
                "optimizer": partial(Adam, lr=0.3),
                "lr_scheduler": partial(ReduceLROnPlateau, patience=0, threshold=10, factor=0.7),
            },
            {},
        ),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(train, small_panel, tmp_path, options, data):
    def run(folder, epochs, ckpt_path=None):
        module = PanelDataModule(small_panel, **data)
        return train(
            module, folder=folder, ckpt_path=ckpt_path, trainer={"max_epochs": epochs}, **options
        )

    whole = run("whole", 8)
    run("broken", 3)
    resumed = run("broken", 8, tmp_path / "broken" / "checkpoints" / "last.ckpt")
    assert resumed.history["trace"] == whole.history["trace"]
    assert torch.equal(
        parameters_to_vector(resumed.parameters()), parameters_to_vector(whole.parameters())
    )


def test_a_checkpoint_holds_plain_values_and_rebuilds_its_module(train, tmp_path):
    module = train(
        model=td.DynamicNelsonSiegel(MONTHS, noise="ar1").freeze("decay"), trainer={"max_epochs": 2}
    )
    path = tmp_path / "run" / "checkpoints" / "last.ckpt"
    loaded = LikelihoodModule.load_from_checkpoint(path, weights_only=True)
    assert torch.equal(loaded.model.noise_roots, module.model.noise_roots)
    assert loaded.model.constrained["decay"].frozen
    with pytest.raises(td.InputError, match="the saved model has noise='ar1'"):
        train(folder="other", ckpt_path=path)

    content = bytearray(path.read_bytes())
    content[len(content) // 10] ^= 1
    for damaged in (content, content[:-100], b""):
        path.write_bytes(damaged)
        with pytest.raises(td.ReadError, match="damaged"):
            AtomicCheckpointIO().load_checkpoint(path)


class Interrupt(Callback):
    def on_before_backward(self, trainer, module, loss):
        if trainer.current_epoch == 2:
            module.model.decay = 0.5
            raise KeyboardInterrupt


def test_an_interrupt_keeps_the_best_point(train, small_panel, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    model = td.DynamicNelsonSiegel(MONTHS)
    with pytest.raises(SystemExit):
        train(model=model, trainer={"callbacks": Interrupt()})
    close(
        model.log_prob(small_panel.yields),
        train(folder="other", trainer={"max_epochs": 2}).history["trace"][-1],
    )
