"""Putting on record the commands that the API turns down itself, for whatever cause."""

from aiohttp import web
from aiohttp.typedefs import Handler

from kom.api.requests import DRIVER, ApiError
from kom.commands import Requester
from kom.errors import Outcome
from kom.http.guards import requester

WRITE, RELEASE, SET_MODE = "write", "release", "mode"
"""The names of the routes that command something."""


def api_requester(request: web.Request) -> Requester:
    return requester(request, "api")


@web.middleware
async def recording_refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except ApiError as error:
        action, path = request.match_info.route.name, request.match_info
        # The guards log those without access, at a limited rate, or anybody could fill the log.
        if action in (WRITE, RELEASE, SET_MODE) and error.status not in (401, 403):
            name = f"{path['line']}.{path['station']}" if action == SET_MODE else path["name"]
            asked = error.body.get("mode" if action == SET_MODE else "value")
            cause = f"{action} refused: {error}"
            request.app[DRIVER].writer.refuse(name, asked, cause, api_requester(request))
        if action == WRITE:
            error.details["outcome"] = Outcome.NOT_DONE
        raise
