"""Reading a request strictly: what is not understood is refused, never ignored."""

import asyncio
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice
from typing import Any

import orjson
from aiohttp import web
from aiohttp.http import HttpProcessingError

from kom.driver import Driver
from kom.errors import BadValue, KomError
from kom.http.connections import LARGEST_BODY as LARGEST_BODY
from kom.table import Selector, glob_selector
from kom.values import quoted, to_interval

DRIVER = web.AppKey("driver", Driver)
ADMIT: web.AppKey[Callable[[web.Request], None]] = web.AppKey("admit")
"""Raises ApiError unless the token of this moment admits the request. A reload may change it."""

BODY_TIMEOUT = 10.0
LONGEST_NAME = 200
"""Of a name that is quoted in an error or compared for a suggestion."""
_MOST_GLOBS, _LONGEST_GLOB = 20, 500
_MOST_CANDIDATES = 300


class ApiError(KomError):
    """Becomes `{"error": message, **details}` with this status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.details: dict[str, object] = {}
        self.body: dict[str, Any] = {}
        """What the request asked for, if that has been read. See `refusals_of`."""


def readmit(request: web.Request) -> None:
    """For a request that has been waiting since it was admitted."""
    if ADMIT in request.app:
        request.app[ADMIT](request)


@contextmanager
def refusals_of(body: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except ApiError as error:
        error.body = body
        raise


def nearest(name: str, candidates: Iterable[str]) -> str | None:
    """Comparing is slow and runs on the loop, so only the first candidates are tried."""
    folded = {each[:LONGEST_NAME].lower(): each for each in islice(candidates, _MOST_CANDIDATES)}
    found = get_close_matches(name[:LONGEST_NAME].lower(), folded, n=1)
    return folded[found[0]] if found else None


def not_found(kind: str, name: str, suggestion: str | None) -> ApiError:
    hint = f"; did you mean {suggestion!r}?" if suggestion else ""
    return ApiError(404, f"there is no {kind} named {quoted(name, LONGEST_NAME)}{hint}")


def check_query(request: web.Request, *known: str) -> None:
    _refuse_unknown("query parameter", request.query, known)
    for key in known:
        if key != "match" and len(request.query.getall(key, ())) > 1:
            raise ApiError(400, f"{key} is given more than once")


def whole_number(request: web.Request, key: str) -> int | None:
    text = request.query.get(key)
    if text is not None and not re.fullmatch("[0-9]{1,18}", text):
        raise ApiError(400, f"{key} must be a whole number from 0 up, not {quoted(text)}")
    return None if text is None else int(text)


def duration(request: web.Request, key: str) -> float | None:
    try:
        return to_interval(request.query[key]) if key in request.query else None
    except BadValue as error:
        raise ApiError(400, f"{key}: {error}") from None


def globs(request: web.Request) -> list[str]:
    found = request.query.getall("match", ["*"])
    if len(found) > _MOST_GLOBS or not all(0 < len(glob) <= _LONGEST_GLOB for glob in found):
        raise ApiError(
            400, f"match takes 1 to {_LONGEST_GLOB} characters, at most {_MOST_GLOBS} times"
        )
    return found


def selector(request: web.Request) -> Selector:
    """The points that any `match` parameter selects; all of them without one."""
    wanted = globs(request)
    return bool if "*" in wanted else glob_selector(*wanted)


async def json_body(request: web.Request, required: str, *optional: str) -> dict[str, Any]:
    """The content type is not looked at: `curl -d` sends a wrong one."""
    too_large = f"the body is larger than {LARGEST_BODY} bytes"
    if (request.content_length or 0) > LARGEST_BODY:
        raise ApiError(413, too_large)
    shape = f'a JSON object such as {{"{required}": ...}}'
    try:
        async with asyncio.timeout(BODY_TIMEOUT):
            body = orjson.loads(await request.read())
    except web.HTTPRequestEntityTooLarge:
        raise ApiError(413, too_large) from None
    except TimeoutError:
        raise ApiError(408, f"the body did not arrive within {BODY_TIMEOUT:g} s") from None
    except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
        raise ApiError(400, "the body is cut short or wrongly encoded") from None
    except orjson.JSONDecodeError as error:
        raise ApiError(400, f"the body must be {shape} ({error})") from None
    if not isinstance(body, dict):
        raise ApiError(400, f"the body must be {shape}")
    with refusals_of(body):
        readmit(request)
        _refuse_unknown("key", body, (required, *optional))
        if required not in body:
            raise ApiError(400, f'the body has no "{required}"')
    return body


def _refuse_unknown(kind: str, given: Iterable[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            takes = ", ".join(known) or "none"
            raise ApiError(400, f"unknown {kind} {quoted(key)} (this route takes {takes})")
