"""One HTTP request, with a time limit, a size limit and a few retries."""

import time
from http.client import HTTPException, IncompleteRead
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from torchdns.errors import InputError

LARGEST_REPLY = 10_000_000
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_REFUSED = (
    "the server refuses this client. Give a user_agent that says who you are, or save the file "
    "from a browser and read that"
)
_ADVICE = {
    **dict.fromkeys((401, 403, 406, 451), _REFUSED),
    429: "the server wants fewer requests. Wait some minutes and try again",
}


def fetch(url: str, timeout: float, retries: int, user_agent: str) -> bytes:
    """The body of the reply.

    Raises:
        OSError: If the server refuses the request, or still fails after `retries` further tries.
    """
    for attempt in range(retries + 1):
        pause = _FIRST_PAUSE * 2 ** min(attempt, 10)
        advice = "check the address, or try again later"
        try:
            return _get(url, timeout, user_agent)
        except HTTPError as error:
            error.close()
            problem, advice = f"HTTP {error.code}", _ADVICE.get(error.code, advice)
            if error.code < 500 and error.code not in (408, 429):
                break
            asked = error.headers.get("Retry-After", "")
            pause = float(asked) if asked.isdecimal() else pause
        except (OSError, HTTPException) as error:
            reason = getattr(error, "reason", error)
            problem = repr(reason)
            if isinstance(reason, TimeoutError):
                # Some servers ignore a client that they dislike.
                advice = f"give a timeout above {timeout:g} seconds, or another user_agent"
        if attempt < retries:
            time.sleep(min(pause, _LONGEST_PAUSE))
    tries = "1 try" if attempt == 0 else f"{attempt + 1} tries"
    raise OSError(f"{url} failed after {tries} ({problem}); {advice}")


def _get(url: str, timeout: float, user_agent: str) -> bytes:
    deadline, body = time.monotonic() + timeout, bytearray()
    request = Request(url, headers={"User-Agent": user_agent, "Accept": "text/csv, */*"})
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
