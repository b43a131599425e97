"""Routes that read points."""

from itertools import islice

from aiohttp import web

from kom.api.requests import DRIVER, check_query, nearest, not_found, selector, whole_number
from kom.api.responses import SCAN_POINTS, Stream, json_response, selected
from kom.driver import Driver
from kom.points import Point

POINT_NAME = "{name:(?s:.+)}"
"""The rest of the path: a name may hold slashes and braces."""


def install(app: web.Application) -> None:
    app.router.add_get("/api/points", _list_points, allow_head=False)
    app.router.add_get(f"/api/points/{POINT_NAME}", _get_point)


def named_point(request: web.Request) -> Point:
    check_query(request)
    driver, name = request.app[DRIVER], request.match_info["name"]
    point = driver.table.get(name)
    if point is None:
        raise not_found("point", name, _suggestion(driver, name))
    return point


async def _get_point(request: web.Request) -> web.Response:
    return json_response(named_point(request).describe())


async def _list_points(request: web.Request) -> web.StreamResponse:
    check_query(request, "match", "limit", "offset")
    limit, offset = whole_number(request, "limit"), whole_number(request, "offset")
    points = await selected(request.app[DRIVER].table, selector(request))
    async with Stream(request, "application/json") as stream:
        closing = b'],"total":%d}\n' % len(points)
        await stream.send_points(b'{"points":[', points[offset:][:limit], closing)
    return stream.response


def _suggestion(driver: Driver, name: str) -> str | None:
    return _nearest_by_parts(driver, name) or _with_ending_or_alias(driver, name)


def _nearest_by_parts(driver: Driver, name: str) -> str | None:
    line_name, _, rest = name.partition(".")
    station_name, _, point_name = rest.partition(".")
    lines = driver.lines
    line = lines.get(line_name) or lines.get(nearest(line_name, lines) or "")
    if line is None:
        return None
    stations = line.stations
    station = stations.get(station_name) or stations.get(nearest(station_name, stations) or "")
    if station is None:
        return None
    if driver.table.get(f"{station.full_name}.{point_name}") is not None:
        return f"{station.full_name}.{point_name}"
    found = nearest(point_name, (point.short_name for point in station.points))
    return found and f"{station.full_name}.{found}"


def _with_ending_or_alias(driver: Driver, name: str) -> str | None:
    for point in islice(driver.table, SCAN_POINTS):
        if point.name.endswith(f".{name}") or point.config.alias == name:
            return point.name
    return None
