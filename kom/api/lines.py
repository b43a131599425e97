"""Routes for lines and their stations."""

import asyncio
from typing import Any

import orjson
from aiohttp import web

from kom.api.requests import DRIVER, ApiError, check_query, json_body, nearest, not_found
from kom.api.responses import SLICE_BYTES, encode_slice, json_response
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
    driver = request.app[DRIVER]
    described = [await _encoded(line) for line in list(driver.lines.values())]
    return json_response({"lines": described, "store": driver.store.describe()})


async def _get_line(request: web.Request) -> web.Response:
    check_query(request)
    return json_response(await _encoded(named_line(request)))


async def _encoded(line: Line) -> dict[str, Any]:
    """In slices, so that ten thousand stations neither hold the loop nor fill the memory."""
    summary, slices = line.summary(), []
    remaining = (station.describe() for station in list(line.stations.values()))
    while encoded := encode_slice(remaining):
        slices.append(b",".join(encoded))
        if len(slices[-1]) >= SLICE_BYTES:
            await asyncio.sleep(0)
    return summary | {"stations": orjson.Fragment(b"[%s]" % b",".join(slices))}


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
