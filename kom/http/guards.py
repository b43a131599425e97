"""Who is asking: which peer, and whether a web page has made the request."""

from aiohttp import web

from kom.commands import Requester


def requester(request: web.Request, via: str) -> Requester:
    return Requester(request.remote or "an unknown peer", via)


def is_from_a_page(request: web.Request) -> bool:
    headers = request.headers
    own_origin = f"{request.scheme}://{headers.get('Host', '')}".lower()
    is_foreign = any(origin.lower() != own_origin for origin in headers.getall("Origin", ()))
    return is_foreign or headers.get("Sec-Fetch-Site", "").lower() in ("cross-site", "same-site")
