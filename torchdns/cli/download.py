"""Fetch published yields, and write them as one CSV file."""

from jsonargparse import ArgumentParser, Namespace

from torchdns.errors import require_choice

_SOURCES = ("us-treasury",)
_PASSED_ON = ("start", "end", "url", "cache", "timeout", "retries", "user_agent")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=str, help="us-treasury: daily par yields, from 1990.")
    parser.add_argument("--start", type=int | None, help="The first year; by default 1990.")
    parser.add_argument("--end", type=int | None, help="The last year; by default this one.")
    parser.add_argument("--out", type=str, default="us-treasury.csv", help="The file to write.")
    parser.add_argument("--overwrite", action="store_true", help="Replace it if it exists.")
    parser.add_argument("--url", type=str | None, help="Another address, with YEAR for the year.")
    parser.add_argument(
        "--cache", type=str | None, help="Keeps finished years; by default ~/.cache/torchdns."
    )
    parser.add_argument("--timeout", type=float | None, help="Seconds a request; by default 60.")
    parser.add_argument("--retries", type=int | None, help="Further tries a year; by default 3.")
    parser.add_argument("--user_agent", type=str | None, help="How requests name their client.")


def run(options: Namespace, parser: ArgumentParser) -> None:
    require_choice("source", options.source, _SOURCES)
    from torchdns.data import download_us_treasury

    given = {name: options[name] for name in _PASSED_ON if options[name] is not None}
    panel = download_us_treasury(options.out, overwrite=options.overwrite, progress=True, **given)
    print(panel.summary())
    print(f"Wrote {options.out}")
