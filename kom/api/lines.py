"""Routes for lines and their stations."""

import asyncio

from aiohttp import web

from kom.api.requests import DRIVER, ApiError, check_query, json_body, nearest, not_found
from kom.api.responses import json_response
from kom.config.model import Mode
from kom.line import Line
from kom.values import quoted

LINE_NAME = "{line:[^/]+}"


def install(app: web.Application) -> None:
    app.router.add_get("/api/lines", _list_lines)
    app.router.add_get(f"/api/lines/{LINE_NAME}", _get_line)
    app.router.add_put(f"/api/lines/{LINE_NAME}/stations/{{station:.+}}", _set_mode)


def named_line(request: web.Request) -> Line:
    lines, name = request.app[DRIVER].lines, request.match_info["line"]
    if name not in lines:
        raise not_found("line", name, nearest(name, lines))
    return lines[name]


async def _list_lines(request: web.Request) -> web.Response:
    check_query(request)
    described = []
    for line in list(request.app[DRIVER].lines.values()):
        described.append(line.describe())
        await asyncio.sleep(0)
    return json_response({"lines": described, "store": request.app[DRIVER].store.describe()})


async def _get_line(request: web.Request) -> web.Response:
    check_query(request)
    return json_response(named_line(request).describe())


async def _set_mode(request: web.Request) -> web.Response:
    check_query(request)
    body = await json_body(request, "mode")
    stations, name = named_line(request).stations, request.match_info["station"]
    if name not in stations:
        raise not_found("station", name, nearest(name, stations))
    if body["mode"] not in list(Mode):
        raise ApiError(400, f"mode is one of {', '.join(Mode)}, not {quoted(body['mode'])}")
    stations[name].set_mode(Mode(body["mode"]))
    return json_response(stations[name].describe())
