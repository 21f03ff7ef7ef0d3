"""Train a model with Lightning, and write a run folder with a TensorBoard log."""

import inspect
import logging
import sys
import warnings
from argparse import SUPPRESS
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from jsonargparse.typing import register_type
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import rank_zero_only

from torchdns.cli.options.bonds import add_bond_arguments
from torchdns.cli.options.data import add_data_arguments
from torchdns.cli.options.model import add_model_arguments, build_model
from torchdns.cli.options.parsing import ITEMS, items
from torchdns.cli.runs import run_folder
from torchdns.cli.runs.jobs import job_name
from torchdns.cli.runs.panels import (
    announce_panels,
    as_first_read,
    describe_panels,
    panels_table,
    read_panels,
)
from torchdns.cli.runs.results import announce, write_results
from torchdns.data import YieldPanel
from torchdns.errors import InputError, require_choice
from torchdns.files import is_url, spare_folder, write_csv
from torchdns.kalman import KalmanFilter
from torchdns.training import (
    AtomicCheckpointIO,
    FigureLogger,
    ForecastModule,
    LikelihoodModule,
    PanelDataModule,
    ParameterLogger,
    make_trainer,
)
from torchdns.training.base import OptimizerFactory, SchedulerFactory, TrainingModule
from torchdns.training.checks import (
    callbacks_of,
    check_optimizer,
    check_same_run,
    check_setup,
    check_trainer,
)
from torchdns.training.forecast_module import LOSSES
from torchdns.training.requeue import JobStamp, latest_checkpoint, start_afresh
from torchdns.training.trainer import TRAINER_DEFAULTS

# Lightning 2.5 lacks this option and always acts as if it were on, but later runs' configs hold it.
_AUTOLOG = "enable_autolog_hparams"
# So that config.yaml can hold a callback's device, as that of StochasticWeightAveraging.
register_type(torch.device, fail_already_registered=False)


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add_bond_arguments(parser)
    add_model_arguments(parser)
    run_folder.add_output_arguments(parser)
    group = parser.add_argument_group("Training")
    group.add_argument(
        "--panels",
        nargs="*",
        type=str,
        help="Files that are each a curve of its own, under one adaptive model; or none, to "
        "simulate some.",
    )
    group.add_argument(
        "--loss",
        type=str,
        default="likelihood",
        help="Or crps or log_score, of the forecasts from every date.",
    )
    group.add_argument(
        "--horizons",
        type=ITEMS,
        help="Of those forecasts, in dates or as times; by default 1,6,12.",
    )
    group.add_argument(
        "--warm_up", type=int | None, help="The dates with data that a scored forecast must have."
    )
    group.add_argument(
        "--optimizer", type=OptimizerFactory | None, help="A torch optimiser; by default L-BFGS."
    )
    group.add_argument(
        "--lr_scheduler",
        type=SchedulerFactory | None,
        help="A torch scheduler.",
    )
    group.add_argument(
        "--scheduler_interval",
        type=str,
        default="epoch",
        help="Or --lr_scheduler.interval: step the scheduler with each epoch, or each step.",
    )
    group.add_argument(
        "--scheduler_monitor",
        type=str | None,
        help="Or --lr_scheduler.monitor: the log that ReduceLROnPlateau watches.",
    )
    group.add_argument(
        "--patience", type=int | None, help="Stop after this many epochs without progress."
    )
    group.add_argument(
        "--validation",
        type=int | float | str,
        default=0,
        help="Dates held out at the end, their share, or the first of them: 2005-01.",
    )
    group.add_argument("--window", type=int | None, help="Train on windows of this many dates.")
    group.add_argument("--stride", type=int | None, help="The step between windows.")
    group.add_argument("--batch_size", type=int | None, help="Panels or windows per step.")
    group.add_argument(
        "--ckpt_path", type=str | None, help="Resume from this file, or the last in --out."
    )
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, fail_untyped=False)
    if _AUTOLOG not in inspect.signature(Trainer).parameters:
        parser.add_argument(f"--trainer.{_AUTOLOG}", type=bool, default=True, help=SUPPRESS)
    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})


def run(options: Namespace, parser: ArgumentParser) -> None:
    _quieten_lightning()
    leader = getattr(rank_zero_only, "rank", 0) == 0
    home = _checkpoints_run(options)
    folder, resumed = _folder(options, home, leader)
    ckpt_path = options.ckpt_path
    if own := _requeued_checkpoint(folder, options):
        ckpt_path, home, resumed = own, folder, True
    panels = read_panels(options)
    if home is not None and len(panels) == 1 and isinstance(panels[0], YieldPanel):
        panels = [as_first_read(panels[0], home)]
    if leader:
        print(describe_panels(panels, options), flush=True)
        if own:
            print(f"The job was requeued, and goes on from {own}", flush=True)
    data = PanelDataModule(
        panels, options.validation, options.window, options.stride, options.batch_size, options.seed
    )
    module, trainer = _build(build_model(options, panels[0]), folder, options, parser)
    # Whatever can be refused is refused before the folder is touched.
    _check(module, trainer, data, options)
    _start(module, data, ckpt_path)
    place = folder
    if leader:
        if locked := run_folder.locked_file(folder):
            place = spare_folder(folder)
            trainer = _trainer(place, parser.instantiate(options).trainer, options)
            warnings.warn(
                f"{locked} is open in another program, so training writes to {place}; close the "
                "file before it ends",
                stacklevel=1,
            )
        elif not resumed:
            run_folder.clear_earlier_run(folder)
        run_folder.write_config(place, options, parser)

    if ckpt_path is None and job_name(options):
        start_afresh(trainer)
    _train(module, trainer, data, ckpt_path)
    if trainer.is_global_zero:
        _finish(module, data, place, folder, resumed, options)
    if trainer.interrupted:
        raise KeyboardInterrupt


def _build(
    model: KalmanFilter, folder: Path, options: Namespace, parser: ArgumentParser
) -> tuple[TrainingModule, Trainer]:
    if str(options.trainer.precision) in ("32", "32-true"):
        model.float()
    try:
        built = parser.instantiate(options)
        module = _module_class(options)(
            model,
            optimizer=built.optimizer,
            lr_scheduler=built.lr_scheduler,
            starts=options.starts,
            seed=options.seed,
            patience=options.patience,
            scheduler_interval=options.scheduler_interval,
            scheduler_monitor=options.scheduler_monitor,
        )
        trainer = _trainer(folder, built.trainer, options)
    except (ValueError, TypeError, ImportError, MisconfigurationException) as error:
        raise InputError(str(error)) from None
    return module, trainer


def _module_class(options: Namespace) -> Callable[..., TrainingModule]:
    require_choice("--loss", options.loss, ("likelihood", *LOSSES))
    given: dict[str, Any] = {}
    if options.horizons is not None:
        given["horizons"] = items(options.horizons)
    if options.warm_up is not None:
        given["warm_up"] = options.warm_up
    if options.loss != "likelihood":
        return partial(ForecastModule, loss=options.loss, **given)
    if given:
        raise InputError(f"the likelihood takes no --{min(given)}; add --loss crps or log_score")
    return LikelihoodModule


def _check(
    module: TrainingModule, trainer: Trainer, data: PanelDataModule, options: Namespace
) -> None:
    module._bind(data)
    module.data = data
    optimizer = module.configure_optimizers()["optimizer"]
    check_setup(trainer, module.model)
    check_optimizer(trainer, optimizer)
    batches = len(data.train_dataloader())
    check_trainer(
        trainer,
        optimizer,
        batches,
        bool(data.validation),
        options.patience,
        module.scheduler_monitor,
    )


def _start(module: TrainingModule, data: PanelDataModule, ckpt_path: str | None) -> None:
    if ckpt_path is None:
        module.start(data)
    else:
        checkpoint = AtomicCheckpointIO().load_checkpoint(ckpt_path)
        module.on_load_checkpoint(checkpoint)
        check_same_run(module.run_identity(), checkpoint["torchdns"]["run"])


def _train(
    module: TrainingModule, trainer: Trainer, data: PanelDataModule, ckpt_path: str | None
) -> None:
    try:
        trainer.fit(module, data, ckpt_path=ckpt_path)
    except (RuntimeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"training failed: {error}") from None
    except SystemExit:
        # Lightning turns Ctrl-C into an exit, once the best point is back in the model.
        if not (trainer.interrupted and module.history["trace"]):
            raise
        module.stop_reason = "interrupted, and the best point was kept"


def _finish(
    module: TrainingModule,
    data: PanelDataModule,
    place: Path,
    folder: Path,
    resumed: bool,
    options: Namespace,
) -> None:
    """Training wrote to `place`, which is the run's `folder` unless a file there was locked."""
    result = module.result()
    table = panels_table(module.model, data) if data.pooled else None
    with run_folder.staged(place, resumed=True) as stage:
        write_results(result, stage, options)
        if table is not None:
            write_csv(stage / run_folder.PANELS_FILE, table)
    if place != folder:
        run_folder.move_in(place, folder, resumed)
    announce(result, folder, options)
    if table is not None:
        announce_panels(table, folder)
    if (folder / "tensorboard").exists():
        print(f"Watch it with: tensorboard --logdir {folder}")


def _checkpoints_run(options: Namespace) -> Path | None:
    """The run folder that holds `--ckpt_path`, if any does."""
    if options.ckpt_path == "last":
        if options.out is None:
            raise InputError("--ckpt_path last needs --out, the folder of the run to resume")
        options.ckpt_path = str(Path(options.out, "checkpoints", "last.ckpt"))
    if not options.ckpt_path or is_url(options.ckpt_path):
        return None
    return next(filter(run_folder.written_by, Path(options.ckpt_path).parents), None)


def _folder(options: Namespace, home: Path | None, leader: bool) -> tuple[Path, bool]:
    """The run folder, and whether the run resumes in it: by default it does, from a checkpoint."""
    if home is not None and Path(options.out or home).resolve() == home.resolve():
        return home, True
    if not leader:
        return run_folder.named_folder(options, "train"), False
    return run_folder.choose_folder(options, "train"), False


def _requeued_checkpoint(folder: Path, options: Namespace) -> str | None:
    """Where this command of a SLURM job had got to, if it was requeued. Every process agrees."""
    if (job := job_name(options)) and run_folder.is_requeued(folder, options):
        return latest_checkpoint(job, folder, options.trainer.default_root_dir or folder)
    return None


def _trainer(folder: Path, given: Namespace, options: Namespace) -> Trainer:
    chosen = {name: value for name, value in vars(given).items() if value is not None}
    if chosen.get(_AUTOLOG):
        del chosen[_AUTOLOG]
    chosen.setdefault("enable_progress_bar", sys.stdout.isatty())
    callbacks = chosen.pop("callbacks", [])
    callbacks = [*callbacks] if isinstance(callbacks, list) else [callbacks]
    if not options.no_report:
        from torchdns.report import training_figures

        callbacks.append(FigureLogger(training_figures))
    if job := job_name(options):
        callbacks.append(JobStamp(job))
    trainer = make_trainer(folder, callbacks=callbacks, **chosen)
    # A scheduler need not keep its arguments.
    scheduler = options.get("lr_scheduler.init_args") or {}
    settings = {f"lr_scheduler.{name}": value for name, value in scheduler.items()}
    for callback in callbacks_of(trainer):
        if isinstance(callback, ParameterLogger):
            callback.settings = {**callback.settings, **settings}
    return trainer


def _quieten_lightning() -> None:
    """Its hardware notes and tips on loader workers would bury the summary."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.simplefilter("ignore", PossibleUserWarning)
    warnings.filterwarnings("ignore", module="lightning", category=FutureWarning)
    warnings.filterwarnings("ignore", "Checkpoint directory .* exists")
