"""The routes that reload the configuration, and tell how the last reload went."""

import asyncio
from dataclasses import asdict

from aiohttp import web

from kom.api.requests import DRIVER, check_query
from kom.api.responses import json_response
from kom.config.problems import ConfigError


def install(app: web.Application) -> None:
    app.router.add_post("/api/reload", _reload)
    app.router.add_get("/api/reload", _standing)


async def _standing(request: web.Request) -> web.Response:
    check_query(request)
    return json_response(request.app[DRIVER].standing.describe())


async def _reload(request: web.Request) -> web.Response:
    check_query(request)
    driver = request.app[DRIVER]
    try:
        differences = await asyncio.shield(driver.reload())
    except ConfigError as error:
        errors = [str(problem).encode(errors="replace").decode() for problem in error.problems]
        summary = (
            f"nothing was changed, as the configuration has errors: {errors[0].splitlines()[0]}"
        )
        return json_response({"error": summary, "errors": errors}, 400)
    return json_response(asdict(differences) | {"notes": driver.site.notes})
