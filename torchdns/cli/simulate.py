"""Draw future paths from yield files or a run folder, and show their quantiles."""

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli import path_files
from torchdns.cli.options.parsing import ITEMS, items
from torchdns.cli.runs import saved_run
from torchdns.cli.tables import check_second_file, show
from torchdns.files import write_csv


def add_arguments(parser: ArgumentParser) -> None:
    saved_run.add_arguments(parser)
    parser.add_argument("--paths", type=int, default=10_000, help="How many paths to draw.")
    parser.add_argument("--seed", type=int, default=0, help="The same seed gives the same paths.")
    parser.add_argument(
        "--quantiles",
        type=ITEMS,
        default=[0.05, 0.25, 0.5, 0.75, 0.95],
        help="Levels between 0 and 1.",
    )
    parser.add_argument(
        "--paths_out", type=str | None, help="Write every path to this .csv, .parquet or .npz file."
    )


def run(options: Namespace, parser: ArgumentParser) -> None:
    path_files.check_name(options.paths_out)
    check_second_file(options, "paths_out")
    result, covariates = saved_run.open_run(options)
    drawn = result.simulate(
        options.horizon, options.paths, seed=options.seed, covariates=covariates
    )
    quantiles = drawn.quantiles(items(options.quantiles))
    if options.out is not None:
        write_csv(options.out, quantiles)
    if options.paths_out is not None:
        path_files.write_paths(options.paths_out, drawn)
    dates = drawn.index[[0, (options.horizon - 1) // 2, -1]].unique()
    show(f"Quantiles of {options.paths:,} paths, %", quantiles.loc[dates], digits=2)
