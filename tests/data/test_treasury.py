import warnings
from datetime import date
from functools import partial
from pathlib import Path

import pytest

import torchdns as td
from tests.data import server as loopback
from tests.data.checks import NAN, assert_holds, assert_same
from torchdns.data import download_us_treasury, fetching

server = loopback.server


@pytest.fixture
def download(server):
    # The server's years have two days each.
    warnings.filterwarnings("ignore", "Added a missing row for each skipped day")
    return partial(download_us_treasury, url=server.url, start=2019)


def test_one_request_a_year_and_one_file(server, download):
    panel = download("out.csv")
    assert server.asked == [2019, 2020, 2021]
    dates = [f"{year}-01-0{day}" for year in (2019, 2020, 2021) for day in (5, 6)]
    yields = [[NAN, 19.5], [NAN, 19.6], *([18.75, y] for y in (20.5, 20.6, 21.5, 21.6))]
    assert_holds(panel[~panel.yields.isnan().all(1).numpy()], "2M 10Y", yields, dates)
    assert_same(td.read_yields("out.csv"), panel)


def test_only_finished_years_are_cached_and_by_address(server, download):
    assert_same(download(), download())
    download(url=server.url + "&other")
    assert server.asked == [2019, 2020, 2021, 2021, 2019, 2020, 2021]


def test_a_damaged_cache_is_fetched_again(server, download):
    first = download(end=2019)
    next(Path("cache").rglob("2019.csv")).write_text("Date,")
    assert_same(download(end=2019), first)
    assert server.asked == [2019, 2019]


@pytest.mark.parametrize("reply", ["", 'Date,"10 Yr"\r\n'])
def test_an_empty_new_year(server, download, reply):
    server.today = date(2021, 1, 1)
    server.replies[2021] = [reply, reply]
    assert download().dates[-1].year == 2020
    assert [path.name for path in Path("cache").rglob("*.csv")] == ["2019.csv"]
    with pytest.raises(td.ReadError, match="no yields for 2021 yet"):
        download(start=2021)


def test_passing_faults_are_retried(server, download):
    server.replies[2019] = [503, 429, "cut"]
    assert download(end=2019).yields.tolist() == [[19.5], [19.6]]
    assert server.asked == [2019] * 4


def test_a_silent_server_times_out(server, download):
    server.replies[2019] = ["hang"]
    with pytest.raises(OSError, match="after 1 try .*timed out"):
        download(timeout=0.05, retries=0)


@pytest.mark.parametrize(
    ("replies", "error", "message", "tries"),
    [
        ([500] * 9, OSError, r"after 4 tries \(HTTP 500\)", 4),
        ([404], OSError, r"after 1 try \(HTTP 404\)", 1),
        (["\n<!DOCTYPE html><p>Busy"], td.ReadError, "2020 is an HTML page", 1),
        ([""], td.ReadError, "2020 holds no yields", 1),
        (["Try later"], td.ReadError, "the reply for 2020: no line holds a date", 1),
        ([loopback.year_file(2018)], td.ReadError, "2020 holds dates of 2018", 1),
        (["1" * 2000], td.InputError, "sent over 1,000 bytes", 1),
    ],
)
def test_a_failed_year_leaves_the_old_file(
    server, download, monkeypatch, replies, error, message, tries
):
    monkeypatch.setattr(fetching, "LARGEST_REPLY", 1000)
    Path("out.csv").write_text("old")
    server.replies[2020] = list(replies)
    with pytest.raises(error, match=message):
        download("out.csv", overwrite=True)
    assert server.asked.count(2020) == tries
    assert Path("out.csv").read_text() == "old"
    assert [path.name for path in Path("cache").rglob("*.csv")] == ["2019.csv"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 1989}, "at least 1990"),
        ({"start": 2022}, "not after 2021"),
        ({"timeout": 0}, "timeout must be"),
        ({"url": "rates/YEAR.csv"}, "url must start with http"),
        ({"out": "absent/out.csv"}, "a folder that exists"),
    ],
)
def test_bad_options_make_no_request(server, download, options, message):
    with pytest.raises(td.InputError, match=message):
        download(**options)
    assert server.asked == []
