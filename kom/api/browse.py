"""Routes for what a line has seen."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Any

from aiohttp import web

from kom.api.lines import LINE_NAME, named_line
from kom.api.requests import ApiError, check_query, globs, json_body, whole_number
from kom.api.responses import json_response
from kom.browse import Browser, SeenSource, Suggestion
from kom.errors import KomError
from kom.table import glob_matcher

_LONGEST_TURN = 0.003


def install(app: web.Application) -> None:
    path = f"/api/lines/{LINE_NAME}/browse"
    app.router.add_get(path, _list, allow_head=False)
    app.router.add_delete(path, _refresh)
    app.router.add_post(f"{path}/yaml", _yaml)


def _browser(request: web.Request) -> Browser:
    line = named_line(request)
    try:
        return line.browser()
    except KomError as error:
        raise ApiError(400, str(error)) from None


async def _sources(browser: Browser) -> AsyncIterator[SeenSource]:
    try:
        await browser.prepare()
    except KomError as error:
        raise ApiError(400, str(error)) from None
    began = time.monotonic()
    for source in browser.sources():
        yield source
        if time.monotonic() - began > _LONGEST_TURN:
            await asyncio.sleep(0)
            began = time.monotonic()


async def _list(request: web.Request) -> web.Response:
    check_query(request, "match", "limit", "offset")
    browser, matches = _browser(request), glob_matcher(*globs(request))
    first, limit = whole_number(request, "offset") or 0, whole_number(request, "limit")
    items: list[dict[str, Any]] = []
    total = 0
    async for source in _sources(browser):
        for item in source.items():
            if matches(item["source"]) or matches(item["address"] or ""):
                total += 1
                if total > first and (limit is None or len(items) < limit):
                    items.append(item)
    return json_response({"items": items, "total": total, "dropped": browser.dropped})


async def _refresh(request: web.Request) -> web.Response:
    check_query(request)
    _browser(request).refresh()
    return json_response({})


async def _yaml(request: web.Request) -> web.Response:
    check_query(request)
    ids = (await json_body(request, "ids"))["ids"]
    if ids is not None and (not isinstance(ids, list) or {type(each) for each in ids} - {str}):
        raise ApiError(400, "ids must be a list of the ids of rows, or null for all")
    suggestion = Suggestion(named_line(request), None if ids is None else set(ids))
    async for source in _sources(_browser(request)):
        suggestion.add(source)
    return json_response({"yaml": suggestion.text()})
