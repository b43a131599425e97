"""Telling a request that a web page has made."""

from aiohttp import web


def is_from_a_page(request: web.Request) -> bool:
    headers = request.headers
    own_origin = f"{request.scheme}://{headers.get('Host', '')}".lower()
    is_foreign = any(origin.lower() != own_origin for origin in headers.getall("Origin", ()))
    return is_foreign or headers.get("Sec-Fetch-Site", "").lower() in ("cross-site", "same-site")
