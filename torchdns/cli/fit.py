"""Estimate a model, print its summary, and write a run folder."""

import warnings

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.bonds import add_bond_arguments, read_data
from torchdns.cli.options.data import add_data_arguments
from torchdns.cli.options.model import (
    add_estimator_arguments,
    add_model_arguments,
    build_model,
    estimator_options,
)
from torchdns.cli.runs import run_folder
from torchdns.cli.runs.results import announce, write_results
from torchdns.errors import FitWarning


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser)
    add_bond_arguments(parser)
    add_model_arguments(parser)
    add_estimator_arguments(parser)
    run_folder.add_output_arguments(parser)


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.estimation import fit

    folder = run_folder.choose_folder(options, "fit")
    panel = read_data(options)
    print(panel.summary(), flush=True)
    # The summary says the same.
    warnings.simplefilter("ignore", FitWarning)
    result = fit(build_model(options, panel), panel, **estimator_options(options))
    with run_folder.staged(folder) as stage:
        run_folder.write_config(stage, options, parser)
        write_results(result, stage, options)
    announce(result, folder, options)
