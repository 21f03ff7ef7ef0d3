"""The Trainer's verbs, flags, callbacks, strategies and precisions: each works, or is refused."""

import copy
import pickle
from functools import partial
from types import SimpleNamespace

import lightning.pytorch as L
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks, strategies
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from torch.nn.utils import parameters_to_vector
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau
from torch.utils.data import DataLoader

import torchdns as td
from tests.examples import MONTHS, gradient
from tests.oracles import close
from torchdns.training import LikelihoodModule, PanelDataModule, make_trainer
from torchdns.training.checks import check_setup

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory")
PANEL = td.demo_panel(60).select(maturities=MONTHS)
WINDOWS = {"window": 15, "batch_size": 1}
needs_averaging = pytest.mark.skipif(
    not hasattr(callbacks, "EMAWeightAveraging"), reason="Lightning 2.6 brought it"
)


def module_for(lr=0.02, scheduler=None, model=None, kind=LikelihoodModule, **options):
    model = model or td.DynamicNelsonSiegel(MONTHS)
    return kind(model, partial(Adam, lr=lr), scheduler, starts=1, **options)


def plain(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return L.Trainer(**{**quiet, "accelerator": "cpu", "enable_model_summary": False, **options})


def fitted(module=None, data=None, **options):
    module = module or module_for()
    plain(**options).fit(module, data or PanelDataModule(PANEL))
    return module


def score(model, last=60):
    return model(PANEL.yields).log_likelihoods[-last:].sum().item()


def weights(module):
    return parameters_to_vector(module.parameters()).detach()


@pytest.fixture(scope="module")
def peak():
    return td.fit(td.DynamicNelsonSiegel(MONTHS), PANEL, starts=1).model


@pytest.fixture(scope="module")
def start():
    model = td.DynamicNelsonSiegel(MONTHS)
    model.initialize(PANEL.yields)
    return model


@pytest.fixture
def folder_trainer(tmp_path):
    return partial(make_trainer, tmp_path, enable_progress_bar=False, logger=False)


class TestTheBestPoint:
    def test_the_folder_and_best_checkpoint_hold_it_and_last_does_not(
        self, folder_trainer, tmp_path
    ):
        module, data = module_for(0.3, patience=3), PanelDataModule(PANEL, 12)
        trainer = folder_trainer()
        trainer.fit(module, data)
        final, message = score(module.model, 12), module.result().message
        assert (score(td.load(tmp_path).model, 12), td.load(tmp_path).message) == (final, message)
        losses = {
            name: trainer.validate(module, data, name, verbose=False)[0]["val_loss"]
            for name in ("last", "best")
        }
        close(losses["best"], -final / 72, 1e-6)
        assert losses["last"] > losses["best"]
        assert module.result().message == message

    def test_best_checkpoint_is_current_while_the_run_lasts(self, folder_trainer, tmp_path):
        pairs = []

        def compare(trainer, module):
            if trainer.current_epoch:
                path = tmp_path / "checkpoints" / "best.ckpt"
                saved = LikelihoodModule.load_from_checkpoint(path)
                pairs.append(
                    (score(saved.model), max(*module.history["trace"], score(module.model)))
                )

        watcher = callbacks.LambdaCallback(on_train_epoch_start=compare)
        folder_trainer(max_epochs=5, callbacks=watcher).fit(module_for(0.5), PanelDataModule(PANEL))
        assert len(pairs) == 4
        close(*zip(*pairs, strict=True))

    def test_a_users_own_best_checkpoint_is_left_alone(self, folder_trainer, tmp_path):
        own = callbacks.ModelCheckpoint(filename="best", monitor="train_loss", mode="max")
        folder_trainer(max_epochs=3, callbacks=own).fit(module_for(), PanelDataModule(PANEL))
        assert torch.load(tmp_path / "checkpoints" / "best.ckpt")["epoch"] == 0

    @pytest.mark.parametrize("data", [{}, WINDOWS, {"window": 30}, {"validation": 12}])
    def test_a_run_never_ends_below_its_start(self, peak, data):
        module = module_for(0.3, model=copy.deepcopy(peak), warm_start=True)
        fitted(module, PanelDataModule(PANEL, **data), max_epochs=2, num_sanity_val_steps=0)
        close(score(module.model), score(peak), 1e-12)
        assert module.trainer.num_sanity_val_steps == 0

    def test_steps_after_the_last_validation_count(self):
        options = {"data": PanelDataModule(PANEL, 12), "max_epochs": 3}
        seldom, always = fitted(**options, check_val_every_n_epoch=5), fitted(**options)
        assert always.best.idle == 0
        assert torch.equal(weights(seldom), weights(always))

    def test_a_run_resumed_at_its_limit_ends_there(self, folder_trainer, tmp_path):
        first, again = module_for(2.0), module_for(2.0)
        folder_trainer(max_epochs=2).fit(first, PanelDataModule(PANEL))
        assert first.best.idle
        folder_trainer(max_epochs=2).fit(again, PanelDataModule(PANEL), ckpt_path="last")
        assert torch.equal(weights(again), weights(first))
        assert torch.equal(weights(td.load(tmp_path).model), weights(first))

    def test_a_subclass_is_judged_by_its_own_loss_and_may_bring_callbacks(self, peak):
        class Pulled(LikelihoodModule):
            def configure_callbacks(self):
                return callbacks.Timer()

            def training_step(self, batch, batch_index):
                self.log("decay", self.model.decay, on_step=True, batch_size=1)
                return {"loss": super().training_step(batch, batch_index) + 1e3 * self.model.decay}

        module = module_for(model=copy.deepcopy(peak), kind=Pulled, warm_start=True)
        assert fitted(module, max_epochs=3).model.decay < 0.96 * peak.decay
        assert len(module.result().trace) == 3


class TestVerbs:
    def test_validate_and_test_leave_the_result_alone(self):
        module, other = fitted(max_epochs=2), PanelDataModule(PANEL[:40], 10)
        before, densities = module.result(), module(PANEL.yields).log_likelihoods
        held_out = -densities[30:40].sum() / 60
        close(plain().validate(module, other, verbose=False)[0]["val_loss"], held_out, 1e-6)
        close(plain().test(module, other, verbose=False)[0]["test_loss"], held_out, 1e-6)
        whole = plain().test(module, PanelDataModule(PANEL), verbose=False)
        close(whole[0]["test_loss"], -densities.sum() / 360, 1e-6)
        assert module.result().summary() == before.summary()

    def test_plain_loaders_of_unequal_batches_and_several_of_them(self, start):
        pieces, module = PANEL.yields.view(3, 20, 6), module_for(model=copy.deepcopy(start))
        loaders = [DataLoader(pieces, batch_size=2), DataLoader(pieces[:1])]
        with pytest.raises(td.InputError, match="one validation loader"):
            plain().fit(module, loaders[0], loaders)
        assert len(plain().validate(module, loaders, verbose=False)) == 2
        plain(max_epochs=2).fit(module, loaders[0], loaders[0])
        close(module.best.loss, -module.model.log_prob(pieces).sum() / 360, 1e-6)

    def test_predict_filters_each_panel(self, start):
        panels = [PANEL, PANEL[:25]]
        outputs = plain().predict(module_for(model=start), PanelDataModule(panels))
        for output, panel in zip(outputs, panels, strict=True):
            close(output.predictions, start(panel.yields).predictions)

    def test_a_predict_step_may_return_any_output(self, start):
        class Forecaster(LikelihoodModule):
            def predict_step(self, y, batch_index):
                model = self.model
                return (
                    model.forecast(y, 2),
                    model.smooth(y),
                    model.simulate(y, 2, 3),
                    model(y).state,
                )

        loader = DataLoader(PANEL.yields[None])
        ((law, smoothed, paths, state),) = plain().predict(Forecaster(start), loader)
        close(law.mean[0], start.forecast(PANEL.yields, 2).mean)
        close(smoothed.means[:, -1], state.mean)
        assert paths.yields.shape == (3, 1, 2, 6)

    def test_the_rate_finder_with_a_loss_below_zero(self, folder_trainer, start):
        module, trainer, data = module_for(), folder_trainer(max_epochs=30), PanelDataModule(PANEL)
        assert score(start) > 0
        rate = Tuner(trainer).lr_find(module, data, min_lr=1e-4, num_training=30).suggestion()
        assert 1e-3 < rate < 1
        close(weights(module), weights(start))
        trainer.fit(module, data)
        close(module.history["trace"][:3], fitted(module_for(rate), max_epochs=3).history["trace"])

    def test_the_batch_size_finder(self, folder_trainer):
        module, data = module_for(), PanelDataModule(PANEL, 10, window=10, batch_size=1)
        trainer = folder_trainer(max_epochs=1)
        assert Tuner(trainer).scale_batch_size(module, data, max_trials=4) == data.batch_size > 1
        assert module.history["trace"] == []


class TestSchedulers:
    def test_by_step(self):
        cycle = partial(OneCycleLR, max_lr=0.05, total_steps=8)
        module = module_for(scheduler=cycle, scheduler_interval="step")
        fitted(module, PanelDataModule(PANEL, **WINDOWS), max_epochs=3, accumulate_grad_batches=2)
        assert module.lr_schedulers().last_epoch == 6

    @pytest.mark.parametrize(
        ("options", "flags", "steps"),
        [
            ({}, {"check_val_every_n_epoch": 2}, 2),
            ({}, {"limit_val_batches": 0}, 4),
            ({"scheduler_monitor": "train_loss"}, {"check_val_every_n_epoch": 2}, 4),
            ({"scheduler_interval": "step"}, {"val_check_interval": 1}, 8),
        ],
    )
    def test_plateau_counts_new_values(self, options, flags, steps):
        module = module_for(scheduler=ReduceLROnPlateau, **options)
        fitted(module, PanelDataModule(PANEL, 10, 25, batch_size=1), max_epochs=4, **flags)
        assert module.lr_schedulers().last_epoch == steps

    def test_plateau_sees_a_flat_loss_below_zero(self):
        module = module_for(1e-7, partial(ReduceLROnPlateau, patience=1))
        assert fitted(module, max_epochs=3).best.loss < 0
        close(module.trainer.optimizers[0].param_groups[0]["lr"] / 1e-8, 1)


class TestLogs:
    def first_logs(self, module=None, data=None, **options):
        logs = fitted(module, data, max_steps=1, **options).trainer.callback_metrics
        return [logs[name] for name in ("log_likelihood", "train_loss", "grad_norm")]

    def expected(self, model, observations):
        total = model.log_prob(observations).sum()
        return [total.detach(), -total.detach() / 360, gradient(model, total).norm() / 360]

    @pytest.mark.parametrize("accumulated", [4, 7])
    def test_under_accumulation_and_clipping(self, start, accumulated):
        options = {"accumulate_grad_batches": accumulated, "gradient_clip_val": 1e-3}
        logs = self.first_logs(data=PanelDataModule(PANEL, **WINDOWS), **options)
        for own, expected in zip(
            logs, self.expected(start, PANEL.yields.view(4, 15, 6)), strict=True
        ):
            close(own, expected)

    @pytest.mark.parametrize("fused", [False, True])
    def test_under_gradient_scaling(self, start, fused):
        module = LikelihoodModule(
            copy.deepcopy(start).float(), partial(Adam, fused=fused), starts=1
        )
        scaling = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        logs = self.first_logs(module, plugins=scaling)
        for own, expected in zip(logs, self.expected(start, PANEL.yields), strict=True):
            close(own, expected, 1e-4)

    def test_a_callback_sees_the_logs_of_the_step_that_has_just_ended(self):
        seen = []

        def look(trainer, *details):
            seen.append(trainer.callback_metrics["log_likelihood"].item())

        module = fitted(max_epochs=2, callbacks=callbacks.LambdaCallback(on_train_batch_end=look))
        assert seen == module.history["trace"]

    def test_an_overflow_of_the_scale_is_no_divergence(self, start):
        scaler = torch.amp.GradScaler("cpu", init_scale=1e38, backoff_factor=1e-30)
        module = module_for(model=copy.deepcopy(start).float(), warm_start=True)
        # So far from the peak, the gradient is large enough to overflow at that scale.
        module.model.noise_std = 0.003
        fitted(module, max_epochs=3, plugins=MixedPrecision("16-mixed", "cpu", scaler))
        first, second, third = module.history["trace"]
        assert first == second < third


class TestAveraging:
    @needs_averaging
    @pytest.mark.parametrize("noise", ["diagonal", "full"])
    def test_an_exponential_average_is_the_result(self, folder_trainer, tmp_path, noise):
        model, path = td.DynamicNelsonSiegel(MONTHS, noise=noise).freeze("decay"), []
        decay, module = model.decay, module_for(model=model)
        watcher = callbacks.LambdaCallback(
            on_train_batch_end=lambda *_: path.append(weights(module))
        )
        both = [callbacks.EMAWeightAveraging(decay=0.7), watcher]
        folder_trainer(max_epochs=6, callbacks=both).fit(module, PanelDataModule(PANEL, 12))
        shares = torch.tensor([0.7**5, *(0.3 * 0.7**age for age in range(4, -1, -1))], dtype=float)
        close(weights(module), shares @ torch.stack(path))
        assert (model.decay, model.maturities.tolist()) == (decay, MONTHS)
        best = LikelihoodModule.load_from_checkpoint(tmp_path / "checkpoints" / "best.ckpt")
        close([score(td.load(tmp_path).model), score(best.model)], [score(model)] * 2)

    @needs_averaging
    def test_an_average_that_never_began_is_the_start(self, start):
        late = callbacks.EMAWeightAveraging(update_starting_at_step=9)
        close(weights(fitted(max_epochs=2, callbacks=late)), weights(start))

    def test_a_stochastic_average_is_the_result(self):
        module, path = module_for(), []
        watcher = callbacks.LambdaCallback(
            on_train_epoch_start=lambda *_: path.append(weights(module))
        )
        average = callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=3)
        fitted(module, max_epochs=6, callbacks=[average, watcher])
        close(weights(module), torch.stack(path[2:]).mean(0))

    def test_a_pickled_layer_has_no_buffer_to_blur(self):
        layer = td.DynamicNelsonSiegel(MONTHS).constrained["shock_cov"]
        for name in ("_positions", "_zero_one"):
            layer.register_buffer(name, torch.zeros(2), persistent=False)
        unpickled = pickle.loads(pickle.dumps(layer))
        assert list(unpickled.buffers()) == []
        close(unpickled.float().value, layer.value, 1e-6)


class Thaw(callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model.constrained["decay"])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model.constrained["decay"], optimizer)


def test_a_finetuning_callback_holds_a_layer_through_the_start_and_then_frees_it():
    held = td.DynamicNelsonSiegel(MONTHS).decay
    assert fitted(max_epochs=1, callbacks=Thaw()).model.decay == held
    assert fitted(max_epochs=2, callbacks=Thaw()).model.decay != held


@pytest.fixture(scope="module")
def usual():
    return fitted(data=PanelDataModule(PANEL, 12), max_epochs=2)


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "64-true"},
        {"precision": "bf16-mixed"},
        {"profiler": "simple", "detect_anomaly": True, "inference_mode": False},
        {"reload_dataloaders_every_n_epochs": 1, "num_sanity_val_steps": 2, "min_epochs": 2},
        {"max_time": "00:01:00:00", "check_val_every_n_epoch": None, "val_check_interval": 1},
        {
            "enable_progress_bar": True,
            "enable_model_summary": True,
            "use_distributed_sampler": False,
        },
        {
            "logger": True,
            "callbacks": [
                callbacks.LearningRateMonitor(),
                callbacks.ModelCheckpoint(monitor="val_loss", save_top_k=2, save_last=True),
                callbacks.GradientAccumulationScheduler({0: 1}),
                callbacks.EarlyStopping("val_loss"),
                callbacks.SpikeDetection(),
            ],
        },
    ],
    ids=lambda options: "-".join(options),
)
def test_options_that_leave_the_steps_as_they_are(folder_trainer, tmp_path, usual, options):
    folder_trainer(max_epochs=2, **options).fit(module_for(), PanelDataModule(PANEL, 12))
    close(weights(td.load(tmp_path).model), weights(usual))


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"fast_dev_run": True}, 1),
        ({"max_epochs": 2, "overfit_batches": 1}, 2),
        ({"max_epochs": 2, "limit_train_batches": 0.5}, 4),
        ({"max_steps": 3}, 3),
        ({"max_time": {"seconds": 0}, "min_steps": 4}, 4),
        ({"max_epochs": 1, "barebones": True}, 4),
    ],
)
def test_options_that_limit_the_steps(options, steps):
    module = fitted(module_for(1e-3), PanelDataModule(PANEL, **WINDOWS), **options)
    assert len(module.result().trace) == steps


def test_a_trial_run_writes_nothing(folder_trainer, tmp_path):
    folder_trainer(fast_dev_run=True).fit(module_for(), PanelDataModule(PANEL))
    assert list(tmp_path.iterdir()) == []


def test_a_divergence_spoils_no_checkpoint(folder_trainer, tmp_path):
    module = LikelihoodModule(
        td.DynamicNelsonSiegel(MONTHS), partial(SGD, lr=1e4, momentum=0.9), starts=1
    )
    folder_trainer().fit(module, PanelDataModule(PANEL))
    assert "diverged" in td.load(tmp_path).message
    (state,) = torch.load(tmp_path / "checkpoints" / "last.ckpt")["optimizer_states"]
    assert all(own["momentum_buffer"].isfinite().all() for own in state["state"].values())


@pytest.mark.parametrize(
    ("module", "options", "reason"),
    [
        ({}, {"precision": "bf16-true"}, "do not survive"),
        ({}, {"callbacks": callbacks.ModelPruning("l1_unstructured")}, "renames parameters"),
        ({}, {"callbacks": callbacks.LearningRateFinder()}, "length itself"),
        ({}, {"callbacks": callbacks.BatchSizeFinder()}, "needs a span"),
        ({}, {"plugins": MixedPrecision("16-mixed", "cpu")}, "true gradient"),
        ({}, {"barebones": True}, "plain Trainer"),
        ({"scheduler_interval": "batch"}, {}, "choose from 'epoch', 'step'"),
        ({"scheduler_monitor": "val_loss"}, {}, "only ReduceLROnPlateau"),
        ({"lr_scheduler": ReduceLROnPlateau, "scheduler_monitor": "x"}, {}, "logs grad_norm"),
    ],
)
def test_refusals(folder_trainer, module, options, reason):
    model = td.DynamicNelsonSiegel(MONTHS)
    with pytest.raises(td.InputError, match=reason):
        folder_trainer(**options).fit(
            LikelihoodModule(model, starts=1, **module), PanelDataModule(PANEL)
        )
    assert model._like.dtype == torch.float64


@pytest.mark.parametrize(
    ("strategy", "reason"),
    [
        (strategies.FSDPStrategy(), "need them whole"),
        (strategies.SingleDeviceStrategy("mps"), "MPS"),
    ],
)
def test_refused_strategies(start, strategy, reason):
    with pytest.raises(td.InputError, match=reason):
        check_setup(SimpleNamespace(precision="32-true", strategy=strategy), start)


@pytest.mark.parametrize("steps", [4, 6])
def test_a_run_cut_short_by_steps_resumes_exactly(folder_trainer, steps):
    def run(limit, **resume):
        module = module_for()
        folder_trainer(max_steps=limit).fit(module, PanelDataModule(PANEL, **WINDOWS), **resume)
        return np.array(module.history["trace"])

    whole = run(10)
    run(steps)
    assert (run(10, ckpt_path="last") == whole).all()
