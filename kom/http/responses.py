"""Small answers in JSON."""

import orjson
from aiohttp import web

from kom import __version__

HEADERS = {
    "Server": f"kom/{__version__}",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def json_response(document: object, status: int = 200) -> web.Response:
    body = orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)
    return web.Response(body=body, status=status, content_type="application/json", headers=HEADERS)


def error_response(status: int, message: str, **details: object) -> web.Response:
    # A malformed request can bring lone surrogates into the message, which JSON cannot carry.
    return json_response({"error": message.encode(errors="replace").decode(), **details}, status)
