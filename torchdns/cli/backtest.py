"""Refit a model through time, and score its forecasts against the random walk."""

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.options.data import add_data_arguments, read_panel
from torchdns.cli.options.model import (
    add_estimator_arguments,
    add_model_arguments,
    build_model,
    estimator_options,
)
from torchdns.cli.options.parsing import ITEMS, items
from torchdns.cli.runs import run_folder
from torchdns.cli.runs.results import announce_folder
from torchdns.cli.tables import show
from torchdns.files import write_csv


def add_arguments(parser: ArgumentParser) -> None:
    add_data_arguments(parser, start="data_start")
    add_model_arguments(parser)
    add_estimator_arguments(parser)
    group = parser.add_argument_group("Backtest")
    group.add_argument(
        "--start", type=str | int | None, help="The first date to forecast; by default the middle."
    )
    group.add_argument(
        "--horizons", type=ITEMS, default=[1, 6, 12], help="Dates ahead, or times: 1M,1Y,5Y."
    )
    group.add_argument("--refit_every", type=int | None, default=12, help="Origins between refits.")
    group.add_argument(
        "--window", type=int | None, help="Fit to this many latest dates, not to all."
    )
    group.add_argument(
        "--align",
        type=str,
        default="origins",
        help="Give every horizon the same origins, or targets.",
    )
    group.add_argument(
        "--warm_start", type=bool, default=True, help="Begin each refit at the last estimates."
    )
    run_folder.add_output_arguments(parser)


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.evaluation import backtest

    folder = run_folder.choose_folder(options, "backtest")
    panel = read_panel(options, start="data_start")
    print(panel.summary(), flush=True)
    protocol = {
        name: options[name]
        for name in ("start", "refit_every", "window", "align", "warm_start", "random_walk_weight")
    }
    protocol["horizons"] = items(options.horizons)
    model, estimator = build_model(options, panel), estimator_options(options)
    if options.method == "none":
        given = {name: value for name, value in estimator.items() if value and name != "seed"}
        estimator = {**given, "method": None}
    tested = backtest(model, panel, **protocol, **estimator)

    with run_folder.staged(folder) as stage:
        run_folder.write_config(stage, options, parser)
        write_csv(stage / "scores.csv", tested.scores)
        write_csv(stage / "forecasts.csv", tested.forecasts.set_index("origin"))
        write_csv(stage / "refits.csv", tested.refits)
        if not options.no_report:
            from torchdns.report import write_backtest_report

            heading = f"Backtest of {type(model).__name__} on {panel.name}"
            facts = {
                "Data": "; ".join(panel.summary().split("\n  ")[1:4]),
                "Method": options.method,
            }
            write_backtest_report(tested, stage / run_folder.REPORT_FILE, heading, facts)
    measures = [
        "rmse",
        "rmse_ratio",
        "dm_p_value",
        "crps",
        "crps_ratio",
        "log_score",
        "coverage_90",
    ]
    show(
        "Scores; a ratio is below 1 where the model beats the random walk",
        tested.scores[["count", *measures]],
    )
    print(f"\n{tested.summary()}")
    announce_folder(folder, options)
