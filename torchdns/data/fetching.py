"""One HTTP request, with a time limit, a size limit and a few retries."""

import time
from http.client import HTTPException, IncompleteRead
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from torchdns.errors import InputError

LARGEST_REPLY = 10_000_000
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0


def fetch(url: str, timeout: float, retries: int) -> bytes:
    """The body of the reply.

    Raises:
        OSError: If the server refuses the request, or still fails after `retries` further tries.
    """
    for attempt in range(retries + 1):
        pause = _FIRST_PAUSE * 2 ** min(attempt, 10)
        try:
            return _get(url, timeout)
        except HTTPError as error:
            error.close()
            problem = f"HTTP {error.code}"
            if error.code < 500 and error.code not in (408, 429):
                break
            asked = error.headers.get("Retry-After", "")
            pause = float(asked) if asked.isdecimal() else pause
        except (OSError, HTTPException) as error:
            problem = repr(getattr(error, "reason", error))
        if attempt < retries:
            time.sleep(min(pause, _LONGEST_PAUSE))
    tries = "1 try" if attempt == 0 else f"{attempt + 1} tries"
    raise OSError(f"{url} failed after {tries} ({problem}); check the address, or try again later")


def _get(url: str, timeout: float) -> bytes:
    deadline, body = time.monotonic() + timeout, bytearray()
    request = Request(url, headers={"User-Agent": "torchdns", "Accept": "text/csv, */*"})
    with urlopen(request, timeout=timeout) as reply:
        # The socket's own time-out would never end a reply that trickles.
        while chunk := reply.read1(65_536):
            body += chunk
            if len(body) > LARGEST_REPLY:
                raise InputError(f"{url} sent over {LARGEST_REPLY:,} bytes; check the address")
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
        if reply.length:
            raise IncompleteRead(bytes(body), reply.length)
    return bytes(body)
