"""Downloading the US Treasury's daily par yield curve."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from torchdns import limits
from torchdns.data.conventions import Convention
from torchdns.data.panel import YieldPanel
from torchdns.data.par_yields import PAR_NOTE
from torchdns.data.reading import read_yields
from torchdns.errors import InputError, ReadError, require_count
from torchdns.files import StrPath, local_path, write_atomically, write_csv

FIRST_YEAR = 1990
TREASURY_URL = (
    "https://home.treasury.gov/resource-center/data-chart-center/interest-rates/"
    "daily-treasury-rates.csv/YEAR/all"
    "?type=daily_treasury_yield_curve&field_tdr_date_value=YEAR&_format=csv"
)
# On 1 January here, the old year's last quotes may still be to come in Washington.
_SETTLING_TIME = timedelta(days=7)


def download_us_treasury(
    out: StrPath | None = None,
    *,
    start: int = FIRST_YEAR,
    end: int | None = None,
    url: str = TREASURY_URL,
    cache: StrPath | None = None,
    overwrite: bool = False,
    timeout: float = 60.0,
    retries: int = 3,
    progress: bool = False,
    user_agent: str = "torchdns",
) -> YieldPanel:
    """The US Treasury's daily par yields, fetched with one request a year.

    Args:
        out: A CSV file to write, in one step and only once every year has arrived.
        start: The first year, 1990 or later.
        end: The last year; by default the current one.
        url: The address of a year's file, with YEAR or {year} in place of the year.
        cache: The folder that keeps finished years; by default `torchdns` in the user's cache.
        overwrite: Whether an existing `out` may be replaced.
        timeout: The seconds after which a request is given up.
        retries: The further tries after a time-out, a lost connection or a server error.
        progress: Whether to show a progress bar on a terminal.
        user_agent: How the requests name their client, for a server that refuses the default.

    Raises:
        OSError: If a year cannot be fetched.
        ReadError: If a reply is not that year's yields.
    """
    from tqdm import tqdm

    from torchdns.data.fetching import fetch

    today = date.today()
    years = _years(start, today.year if end is None else end, today.year)
    require_count("retries", retries, minimum=0, maximum=limits.RETRIES)
    if not 0 < timeout < 86_400:
        raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}")
    if not (isinstance(user_agent, str) and re.fullmatch(r"[!-~][ -~]*", user_agent)):
        raise InputError(f"user_agent must be one line of plain ASCII, got {user_agent!r}")
    url = url.replace("{year}", "YEAR")
    if not re.fullmatch(r"https?://[!-~]+", url) or "YEAR" not in url:
        raise InputError(f"url must start with http:// or https:// and hold YEAR, got {url!r}")
    _check_output(out, overwrite)
    folder = _cache_folder(cache, url)

    frames, get = [], partial(fetch, timeout=timeout, retries=retries, user_agent=user_agent)
    for year in tqdm(years, unit="year", leave=False, disable=None if progress else True):
        is_finished = year < (today - _SETTLING_TIME).year
        stored = folder / f"{year}.csv" if is_finished else None
        panel = _read_year(url.replace("YEAR", str(year)), year, stored, get)
        if panel is not None:
            frames.append(panel.to_frame())
        elif year < today.year:
            raise ReadError(f"the reply for {year} holds no yields; try again later")
    if not frames:
        raise ReadError(f"there are no yields for {today.year} yet; give an earlier start")

    joined = read_yields(frames, yield_unit="percent")
    name = "US Treasury par yields"
    par = dict.fromkeys(joined.maturities.tolist(), Convention("par", "half-yearly"))
    panel = YieldPanel(
        joined.yields, joined.maturities, joined.dates, name=name, notes=[PAR_NOTE], conventions=par
    )
    if out is not None:
        # The file may have appeared while the years were being fetched.
        _check_output(out, overwrite)
        write_csv(out, panel.to_frame())
    return panel


def _years(start: int, end: int, current: int) -> range:
    require_count("start", start, minimum=FIRST_YEAR)
    require_count("end", end, minimum=FIRST_YEAR)
    if not start <= end <= current:
        raise InputError(f"start={start} and end={end} must be in order, and not after {current}")
    return range(start, end + 1)


def _check_output(out: StrPath | None, overwrite: bool) -> None:
    if out is None:
        return
    if local_path(out).is_dir() or not Path(out).parent.is_dir():
        raise InputError(f"out={str(out)!r} must name a file in a folder that exists")
    if os.path.lexists(out) and not overwrite:
        raise InputError(f"{out} exists already; give overwrite, or another out")


def _cache_folder(cache: StrPath | None, url: str) -> Path:
    if cache is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchdns"
    # What another address sent must never pass for the Treasury's data.
    digest = hashlib.sha256(url.encode()).hexdigest()[:12]
    return local_path(cache).expanduser() / f"us-treasury-{digest}"


def _read_year(
    url: str, year: int, stored: Path | None, get: Callable[[str], bytes]
) -> YieldPanel | None:
    """A year's yields, or None if it has none. `stored` is its place in the cache, if any."""
    if stored is not None and stored.is_file():
        try:
            return _parse(stored, year)
        except ReadError:
            stored.unlink()
    content = get(url)
    if re.match(rb"(?:\xef\xbb\xbf)?\s*<", content):
        raise ReadError(
            f"the reply for {year} is an HTML page, not CSV; open {url} to see why, and if a "
            "browser gets the file, give another user_agent"
        )
    if re.fullmatch(rb'(?:\xef\xbb\xbf)?\s*(?:"?Date\b[^\r\n]*)?\s*', content):
        return None
    with tempfile.TemporaryDirectory() as folder:
        reply = Path(folder) / f"the reply for {year}"
        reply.write_bytes(content)
        panel = _parse(reply, year)
    if stored is not None:
        stored.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(stored, content)
    return panel


def _parse(path: Path, year: int) -> YieldPanel:
    # The first days of January do not show that the month comes first.
    panel = read_yields(path, yield_unit="percent", dayfirst=False)
    if others := sorted(set(panel.dates.year) - {year}):
        raise ReadError(f"the reply for {year} holds dates of {others[0]}; check the url")
    return panel
