"""A loopback server that stands in for the Treasury."""

import threading
from collections import defaultdict
from datetime import date
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from torchdns.data import fetching, treasury


def year_file(year):
    """Dates that do not show their order, newest first; 2020 brings a new maturity."""
    label, cell = (',"2 Mo"', ",18.75") if year >= 2020 else ("", "")
    rows = "".join(f"01/{day:02}/{year}{cell},{year - 2000}.{day}\n" for day in (6, 5))
    return f'Date{label},"10 Yr"\n{rows}'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        year = int(self.path.split("/")[1])
        self.server.asked.append(year)
        self.server.agent = self.headers["User-Agent"]
        queued = self.server.replies[year]
        reply = queued.pop(0) if queued else year_file(year)
        if reply == "hang":
            self.server.closing.wait()
        elif isinstance(reply, int):
            self.send_error(reply)
        else:
            body = (year_file(year) if reply == "cut" else reply).encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:-3] if reply == "cut" else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """`replies[year]` queues texts, status codes, "hang" or "cut". Today is in June 2021."""

    class Today(date):
        @classmethod
        def today(cls):
            return server.today

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.replies, server.today = [], defaultdict(list), date(2021, 6, 1)
    server.closing = threading.Event()
    server.url = f"http://127.0.0.1:{server.server_port}/YEAR/all?year=YEAR"
    monkeypatch.setattr(treasury, "date", Today)
    monkeypatch.setattr(fetching, "_FIRST_PAUSE", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    thread = threading.Thread(target=server.serve_forever, args=(0.01,))
    thread.start()
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()
    thread.join()
