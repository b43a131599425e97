"""The route that scans a line for devices."""

from contextlib import aclosing
from dataclasses import asdict

from aiohttp import web

from kom.api.lines import LINE_NAME, named_line
from kom.api.requests import ApiError, check_query, duration, whole_number
from kom.api.responses import EVENTS, Stream
from kom.errors import KomError, LinkError

LONGEST_TIMEOUT = 10.0


class _Scans:
    def __init__(self) -> None:
        self._busy_lines: set[str] = set()

    async def post(self, request: web.Request) -> web.StreamResponse:
        check_query(request, "first", "last", "timeout")
        line, timeout = named_line(request), duration(request, "timeout")
        first, last = whole_number(request, "first"), whole_number(request, "last")
        if timeout is not None and not 0.001 <= timeout <= LONGEST_TIMEOUT:
            raise ApiError(400, f"timeout must be from 1ms to {LONGEST_TIMEOUT:g}s")
        if line.name in self._busy_lines:
            raise ApiError(409, f"line {line.name} is being scanned already")
        try:
            scan = line.scan(first, last, timeout)
        except KomError as error:
            raise ApiError(502 if isinstance(error, LinkError) else 400, str(error)) from None
        if not line.connected:
            raise ApiError(502, f"line {line.name} is down ({line.error or 'still connecting'})")
        self._busy_lines.add(line.name)
        try:
            async with Stream(request, EVENTS) as stream, aclosing(scan.steps):
                await stream.send_event("start", {"total": len(scan.addresses)})
                try:
                    async for probe in scan.steps:
                        await stream.send_event("probe", asdict(probe))
                except KomError as error:
                    await stream.send_event("end", {"error": str(error)})
                else:
                    await stream.send_event("end", {"error": None})
        finally:
            self._busy_lines.remove(line.name)
        return stream.response


def install(app: web.Application) -> None:
    app.router.add_post(f"/api/lines/{LINE_NAME}/scan", _Scans().post)
