"""Routes for monitoring systems."""

import asyncio
import importlib

from aiohttp import web

from kom.api.events import EVENT_STREAMS
from kom.api.requests import DRIVER
from kom.api.responses import HEADERS, json_response


def install(app: web.Application) -> None:
    app.router.add_get("/healthz", _health)
    app.router.add_get("/metrics", _metrics)


async def _health(_: web.Request) -> web.Response:
    return json_response({"status": "ok"})


async def _metrics(request: web.Request) -> web.Response:
    # Most sites never scrape, and the first import would hold up the lines on a slow gateway.
    await asyncio.to_thread(importlib.import_module, "kom.api.metrics")
    from kom.api import metrics

    text = await metrics.exposition(request.app[DRIVER], request.app[EVENT_STREAMS])
    return web.Response(body=text, headers={**HEADERS, "Content-Type": metrics.CONTENT_TYPE})
