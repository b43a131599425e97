"""Routes for the archive and the store."""

import asyncio
import re

from aiohttp import web

from kom import times
from kom.api.requests import DRIVER, ApiError, check_query, globs, whole_number
from kom.api.responses import json_response
from kom.errors import BadValue, KomError
from kom.table import glob_matcher
from kom.values import parse_number, quoted, to_interval, to_time

USUAL_PAGE, LARGEST_PAGE = 10_000, 100_000
SALVAGED = "some samples may be missing, since the archive has been damaged: see kom status"
_LONGEST_AGE = 10**9
"""A larger number of seconds is a time since 1970."""


def install(app: web.Application) -> None:
    app.router.add_get("/api/history", _History().get, allow_head=False)
    app.router.add_get("/api/store", _store)


async def _store(request: web.Request) -> web.Response:
    check_query(request)
    return json_response(request.app[DRIVER].store.describe())


class _History:
    def __init__(self) -> None:
        self._turn = asyncio.Semaphore(2)

    async def get(self, request: web.Request) -> web.Response:
        from kom.store.history import Bookmark, Query, read_history

        paging = "limit", "offset", "after", "resume"
        check_query(request, "match", "since", "until", "initial", *paging)
        limit = whole_number(request, "limit")
        if limit is not None and not 0 < limit <= LARGEST_PAGE:
            raise ApiError(400, f"limit must be from 1 to {LARGEST_PAGE}")
        after = _moment(request, "since", 0), 0
        if "after" in request.query:
            if not (cursor := re.fullmatch(r"([0-9]{1,18})_([0-9]{1,18})", request.query["after"])):
                raise ApiError(400, "after takes the `next` of an earlier answer")
            after = int(cursor[1]), int(cursor[2])
        matches, until = glob_matcher(*globs(request)), _moment(request, "until", times.LATEST)
        offset, resume = whole_number(request, "offset") or 0, None
        if "resume" in request.query:
            if "after" in request.query or offset:
                raise ApiError(400, "resume goes with neither after nor offset")
            if (resume := Bookmark.parsed(request.query["resume"])) is None:
                raise ApiError(400, "resume takes the `resume` of an earlier answer")
        if (initial := request.query.get("initial", "false")) not in ("true", "false"):
            raise ApiError(400, f"initial must be true or false, not {quoted(initial)}")
        is_first_page = not (offset or resume or "after" in request.query)
        query = Query(matches, after, until, limit or USUAL_PAGE, offset, resume)._replace(
            with_initial=initial == "true" and is_first_page, with_repeats=initial == "true"
        )
        store = request.app[DRIVER].store
        await store.committed()
        damage: list[str] = []
        try:
            async with self._turn:
                answer = await asyncio.to_thread(read_history, store.folder, query, damage.append)
        except KomError as error:
            raise ApiError(503, str(error)) from None
        finally:
            if damage:
                store.report_damage(damage[0])
        for salvage in store.describe().get("salvaged", ()):
            tally = salvage["tables"]["samples"]
            if not salvage["is_done"] or tally["lost"] or tally["pages_lost"]:
                answer.setdefault("incomplete", SALVAGED)
        return json_response(answer)


def _moment(request: web.Request, key: str, default: int) -> int:
    """A time, or how long ago."""
    if (text := request.query.get(key)) is None:
        return default
    try:
        number = parse_number(text)
        if re.match(r"[0-9]{4}-", text) or (number is not None and not 0 < number < _LONGEST_AGE):
            return to_time(re.sub(r"(:[0-9.]+) ([0-9:]+)$", r"\1+\2", text))  # an unescaped +
        return max(times.now() - round(min(abs(to_interval(text)), 1e12) * 1000), 0)
    except BadValue:
        raise ApiError(400, f"{key}: {quoted(text)} is neither an age like 1h nor a time") from None
