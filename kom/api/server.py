"""Joining the API's routes."""

from contextlib import AbstractAsyncContextManager

from aiohttp import web
from aiohttp.typedefs import Handler

from kom.api import (
    backup,
    browse,
    events,
    history,
    inspection,
    lines,
    monitoring,
    outboxes,
    points,
    reload,
    scan,
    writing,
)
from kom.api.guards import admit
from kom.api.record import recording_refusals
from kom.api.requests import ADMIT, DRIVER, LARGEST_BODY, ApiError
from kom.api.responses import error_response
from kom.driver import Driver
from kom.http.listener import Listener, serving

# On the way down they stop in this order too: readers still see the last writes.
_ROUTE_GROUPS = (
    points,
    writing,
    lines,
    scan,
    history,
    outboxes,
    backup,
    browse,
    inspection,
    reload,
    events,
    monitoring,
)


def listening(driver: Driver) -> AbstractAsyncContextManager[Listener]:
    return serving(_application(driver), "the API", driver.site.api.listen, driver.site.api.tls)


def _application(driver: Driver) -> web.Application:
    app = web.Application(
        middlewares=[_errors_as_json, recording_refusals, _guarded], client_max_size=LARGEST_BODY
    )
    app[DRIVER] = driver
    app[ADMIT] = lambda request: admit(request, driver.site.api.token)
    for group in _ROUTE_GROUPS:
        group.install(app)
    return app


@web.middleware
async def _guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
    request.app[ADMIT](request)
    return await handler(request)


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ApiError as error:
        response = error_response(error.status, str(error), **error.details)
        if error.status == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        return response
