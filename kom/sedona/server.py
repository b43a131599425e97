"""The routes of the Sedona protocol."""

import logging
from contextlib import AbstractAsyncContextManager

from aiohttp import web

from kom.commands import IN_PROCESS, Requester
from kom.config.model import SedonaConfig
from kom.driver import Driver
from kom.http.guards import requester
from kom.http.listener import Listener, serving
from kom.http.responses import json_response
from kom.points import Point
from kom.sedona.catalogue import Catalogue, Entry, single
from kom.sedona.guards import refusal
from kom.sedona.requests import Code, SedonaError, read_order, split_query
from kom.sedona.writing import Writes

_USAGE = "malformed request: use query?short, query?full, get?NAME or set?NAME&VALUE&PRIORITY"

log = logging.getLogger("sedona")


def serving_sedona(driver: Driver, config: SedonaConfig) -> AbstractAsyncContextManager[Listener]:
    routes = Routes(driver, config)
    app = web.Application()
    app.router.add_route("*", "/{path:(?s:.*)}", routes.answer)
    app.on_shutdown.append(routes.writes.finish)
    return serving(app, "the Sedona protocol", config.listen)


class Routes:
    def __init__(self, driver: Driver, config: SedonaConfig) -> None:
        self.writes = Writes(driver.writer)
        self._writer = driver.writer
        self._config = config
        self._catalogue = Catalogue(driver.table)
        self._root = [*_segments(config.rootpath), "request"]

    async def answer(self, request: web.Request) -> web.Response:
        *root, verb = _segments(request.path) or [""]
        arguments, by = (
            split_query(request.raw_path.partition("?")[2]),
            requester(request, "sedona"),
        )
        if cause := refusal(request, self._config, writes=verb == "set"):
            log.warning("refused a request from %s: %s", request.remote, cause)
            status = 403
        elif root != self._root:
            status, cause = 404, f"the routes are under /{'/'.join(self._root)}/"
        elif request.method != "GET":
            status, cause = 405, "malformed request: only GET is served"
        else:
            try:
                return json_response({"list": await self.entries(verb, arguments, by)})
            except SedonaError as error:
                return _exception(error.code, str(error))
        if verb == "set" and status != 403:
            self._record_refusal(arguments, cause, by)
        return _exception(Code.MALFORMED, cause, status)

    async def entries(
        self, verb: str, arguments: list[str], by: Requester = IN_PROCESS
    ) -> list[Entry]:
        if verb == "query" and arguments in (["short"], ["full"]):
            return self._catalogue.listing(full=arguments == ["full"])
        if verb == "get" and len(arguments) == 1 and arguments[0]:
            name, point = self._find(arguments[0])
            return [single(name, point, point.value if point.valid else None, point.priority)]
        if verb == "set":
            return [await self._set(arguments, by)]
        raise SedonaError(Code.MALFORMED, _USAGE)

    async def _set(self, arguments: list[str], by: Requester) -> Entry:
        try:
            if not arguments[0]:
                raise SedonaError(Code.MALFORMED, _USAGE)
            name, point = self._find(arguments[0])
            if not point.config.type.is_output:
                raise SedonaError(Code.INVALID_TYPE, "invalid point-type")
            order = read_order(arguments[1:])
        except SedonaError as error:
            self._record_refusal(arguments, str(error), by)
            raise
        return single(name, point, *await self.writes.set(point, order, by))

    def _record_refusal(self, arguments: list[str], cause: str, by: Requester) -> None:
        name, value = arguments[0], arguments[1] if len(arguments) > 1 else None
        point = self._catalogue.find(name)
        self._writer.refuse(point.name if point else name, value, cause, by)

    def _find(self, written: str) -> tuple[str, Point]:
        # Java's URLEncoder writes a space as +, while its URI class leaves a + as it is.
        for name in (written, written.replace("+", " ")):
            if (point := self._catalogue.find(name)) is not None:
                return name, point
        raise SedonaError(Code.UNKNOWN_NAME, "unknown point-name")


def _segments(path: str) -> list[str]:
    return [segment for segment in path.split("/") if segment]


def _exception(code: Code, description: str, status: int = 200) -> web.Response:
    return json_response({"exception": int(code), "description": description}, status)
