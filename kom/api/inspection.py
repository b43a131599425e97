"""Routes for looking closely: chosen points with their settings, and a line's traffic."""

import asyncio
from collections import deque
from contextlib import suppress
from typing import Any

from aiohttp import web

from kom import times
from kom.api.events import HEARTBEAT
from kom.api.lines import LINE_NAME, named_line
from kom.api.requests import DRIVER, ApiError, check_query, json_body
from kom.api.responses import EVENTS, Stream, json_response
from kom.points import Point

MOST_NAMES = 1000
MOST_TRACES = 8
_TRACE_PAUSE, _TRACE_ROWS, _LONGEST_ROW = 0.2, 200, 1000


def install(app: web.Application) -> None:
    app.router.add_post("/api/query", _query)
    app.router.add_get(f"/api/lines/{LINE_NAME}/trace", _Traces().get, allow_head=False)


async def _query(request: web.Request) -> web.Response:
    check_query(request)
    names = (await json_body(request, "names"))["names"]
    if not isinstance(names, list) or len(names) > MOST_NAMES or {type(n) for n in names} - {str}:
        raise ApiError(400, f"names must be a list of at most {MOST_NAMES} point names")
    found = filter(None, map(request.app[DRIVER].table.get, names))
    return json_response({"now": times.to_iso(times.now()), "points": list(map(_detailed, found))})


def _detailed(point: Point) -> dict[str, Any]:
    keys = ("address", "alias", "description", "min", "max", "archive")
    settings = {key: getattr(point.config, key) for key in keys}
    mapped = point.config.value_map
    settings["choices"] = mapped.choices if mapped and point.config.type.is_output else None
    return point.describe() | settings | {"write_timeout": point.station.line.config.write_timeout}


class _Traces:
    def __init__(self) -> None:
        self._open = 0

    async def get(self, request: web.Request) -> web.StreamResponse:
        check_query(request)
        line = named_line(request)
        if self._open >= MOST_TRACES:
            raise ApiError(503, f"{MOST_TRACES} traces are open already")
        rows: deque[tuple[int, str]] = deque(maxlen=_TRACE_ROWS)
        heard, count = asyncio.Event(), 0

        def listen(text: str) -> None:
            nonlocal count
            count += 1
            rows.append((times.now(), text[:_LONGEST_ROW]))
            heard.set()

        self._open += 1
        line.tracer.listen(listen)
        try:
            async with Stream(request, EVENTS) as stream:
                # A reload may replace the line; the reader then connects again.
                while request.app[DRIVER].lines.get(line.name) is line:
                    shown = [{"time": times.to_iso(stamp), "text": text} for stamp, text in rows]
                    batch = {"rows": shown, "skipped": count - len(rows)}
                    count = 0
                    rows.clear()
                    heard.clear()
                    await stream.send_event("trace", batch)
                    await asyncio.sleep(_TRACE_PAUSE)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(heard.wait(), HEARTBEAT / 10)
        finally:
            self._open -= 1
            line.tracer.unlisten(listen)
        return stream.response
