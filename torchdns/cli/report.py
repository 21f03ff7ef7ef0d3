"""Write a run folder's report.html again."""

from pathlib import Path

from jsonargparse import ArgumentParser, Namespace

from torchdns.cli.runs.run_folder import REPORT_FILE
from torchdns.cli.tables import check_file


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run_dir", type=str, help="A folder written by fit or train.")
    parser.add_argument(
        "--title", type=str | None, help="The heading; by default the model and the data."
    )
    parser.add_argument("--out", type=str | None, help="Write here, and not in the run folder.")
    parser.add_argument("--overwrite", action="store_true", help="Replace --out if it exists.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    from torchdns.estimation import load
    from torchdns.report import write_report

    check_file(options.out, options.overwrite)
    result, given = load(options.run_dir), Path(options.run_dir)
    folder = given if given.is_dir() else given.parent
    print(f"Wrote {write_report(result, options.out or folder / REPORT_FILE, options.title)}")
