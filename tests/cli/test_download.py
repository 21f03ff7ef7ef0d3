from pathlib import Path

import pytest

import torchdns as td
from tests.data import server as loopback
from torchdns.cli.main import main
from torchdns.data import fetching

server = loopback.server


def download(server, *more, source="us-treasury"):
    return main(["download", source, "--url", server.url, "--start", "2020", *more])


def test_writes_a_file_that_reads_back(server, capsys):
    assert download(server) == 0
    with pytest.warns(td.DataWarning, match="skipped day"):
        panel = td.read_yields("us-treasury.csv")
    assert panel.to_frame()["10Y"].dropna().tolist() == [20.5, 20.6, 21.5, 21.6]
    assert "Wrote us-treasury.csv" in capsys.readouterr().out


def test_overwrites_only_when_asked(server, capsys):
    Path("mine.csv").write_text("mine")
    assert download(server, "--out", "mine.csv") == 1
    assert "mine.csv exists already; give overwrite" in capsys.readouterr().err
    assert (Path("mine.csv").read_text(), server.asked) == ("mine", [])
    assert download(server, "--out", "mine.csv", "--overwrite", "--end", "2020") == 0
    assert len(td.read_yields("mine.csv")) == 2


def test_a_failure_is_one_line(server, capsys):
    server.replies[2020] = [503, 503]
    assert download(server, "--retries", "1") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "failed after 2 tries (HTTP 503)" in line
    assert not Path("us-treasury.csv").exists()


def test_an_unknown_source(server, capsys):
    assert download(server, source="ecb") == 1
    assert "choose from 'us-treasury'" in capsys.readouterr().err


def test_a_refusal_says_what_to_try_and_that_can_be_done(server, capsys):
    server.replies[2020] = [403]
    assert download(server) == 1
    assert (
        "(HTTP 403); the server refuses this client. Give a user_agent" in capsys.readouterr().err
    )
    assert download(server, "--user-agent", "two\nlines") == 1
    assert (server.asked, server.agent) == ([2020], "torchdns")
    assert download(server, "--user-agent", "Desk/1.0 (rates)") == 0
    assert server.agent == "Desk/1.0 (rates)"


def test_a_request_may_take_a_minute(server, monkeypatch, capsys):
    def silent(request, timeout):
        raise TimeoutError(f"after {timeout}")

    monkeypatch.setattr(fetching, "urlopen", silent)
    assert download(server) == 1
    assert "after 60.0')); give a timeout above 60 seconds" in capsys.readouterr().err
