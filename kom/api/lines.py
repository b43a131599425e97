"""Routes for lines and their stations."""

import asyncio
from contextlib import suppress
from typing import Any

import orjson
from aiohttp import web

from kom.api.record import SET_MODE, api_requester
from kom.api.requests import (
    DRIVER,
    ApiError,
    check_query,
    json_body,
    nearest,
    not_found,
    refusals_of,
)
from kom.api.responses import SLICE_BYTES, encode_slice, json_response
from kom.config.model import Mode
from kom.line import Line
from kom.stations import Station
from kom.values import quoted

LINE_NAME = "{line:[^/]+}"
_LONGEST_SAVE = 10.0


def install(app: web.Application) -> None:
    app.router.add_get("/api/lines", _list_lines)
    app.router.add_get(f"/api/lines/{LINE_NAME}", _get_line)
    app.router.add_put(f"/api/lines/{LINE_NAME}/stations/{{station:.+}}", _set_mode, name=SET_MODE)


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
    body, driver = await json_body(request, "mode", "persist"), request.app[DRIVER]
    with refusals_of(body):
        station, persist = _named_station(request), body.get("persist", False)
        if body["mode"] not in list(Mode):
            raise ApiError(400, f"mode is one of {', '.join(Mode)}, not {quoted(body['mode'])}")
        if not isinstance(persist, bool):
            raise ApiError(400, f"persist is true or false, not {quoted(persist)}")
    driver.modes.choose(station, Mode(body["mode"]), persist, api_requester(request))
    answer = station.describe()
    if not driver.modes.is_saved(station):
        with suppress(TimeoutError):
            async with asyncio.timeout(min(station.line.config.write_timeout, _LONGEST_SAVE)):
                await driver.store.committed()
    is_saved = driver.modes.is_saved(station)
    return json_response(answer if is_saved else answer | {"mode_saved": False})


def _named_station(request: web.Request) -> Station:
    stations, name = named_line(request).stations, request.match_info["station"]
    if name not in stations:
        raise not_found("station", name, nearest(name, stations))
    return stations[name]
