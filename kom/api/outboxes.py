"""Routes that drop an orphaned outbox, or give it to another uplink."""

import asyncio
import logging
from collections.abc import Awaitable

from aiohttp import web

from kom.api.record import api_requester
from kom.api.requests import DRIVER, ApiError, check_query, json_body
from kom.api.responses import json_response
from kom.errors import KomError
from kom.log import ON_RECORD

log = logging.getLogger("store")


def install(app: web.Application) -> None:
    app.router.add_delete("/api/store/outboxes/{name}", _drop)
    app.router.add_post("/api/store/outboxes/{name}/adopt", _adopt)


async def _drop(request: web.Request) -> web.Response:
    check_query(request)
    store = request.app[DRIVER].store
    return await _answer(request, "dropped", store.outboxes.drop(request.match_info["name"]))


async def _adopt(request: web.Request) -> web.Response:
    check_query(request)
    line = (await json_body(request, "line"))["line"]
    moving = request.app[DRIVER].store.outboxes.adopt(request.match_info["name"], str(line))
    return await _answer(request, "adopted", moving)


async def _answer(request: web.Request, verb: str, work: Awaitable[int]) -> web.Response:
    try:
        count = await asyncio.shield(work)
    except KomError as error:
        raise ApiError(409, str(error)) from None
    name, by = request.match_info["name"], api_requester(request)
    log.info("%s %d samples of the outbox %s, %s", verb, count, name, by, extra=ON_RECORD)
    return json_response({verb: count})
