"""Who may use the API: holders of the token, or local programs. Never a web page."""

import hmac
import logging
import re

from aiohttp import web

from kom.api.requests import ApiError
from kom.config.fields import ListenAddress, Secret

_OPEN_PATHS = frozenset({"/healthz"})
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9.-]+))(?::[0-9]{1,5})?")

log = logging.getLogger("api")


def admit(request: web.Request, token: Secret | None) -> None:
    """Raises ApiError for a request that must not be served."""
    try:
        if is_from_a_page(request):
            raise ApiError(403, "requests from web pages are refused")
        if token is None:
            _check_host(request)
        elif request.path not in _OPEN_PATHS:
            _check_token(request, token)
    except ApiError as error:
        log.warning("refused a request from %s: %s", request.remote, error)
        raise


def is_from_a_page(request: web.Request) -> bool:
    headers = request.headers
    own_origin = f"{request.scheme}://{headers.get('Host', '')}".lower()
    is_foreign = any(origin.lower() != own_origin for origin in headers.getall("Origin", ()))
    return is_foreign or headers.get("Sec-Fetch-Site", "").lower() in ("cross-site", "same-site")


def _check_host(request: web.Request) -> None:
    # A page whose name has been re-pointed at 127.0.0.1 is same-origin; only Host gives it away.
    # Browsers always send one, so a request without it comes from a plain HTTP/1.0 tool.
    for host in request.headers.getall("Host", ()):
        parts = _HOST.fullmatch(host.lower())
        if parts is None or not ListenAddress(parts[1] or parts[2], 0).is_loopback:
            raise ApiError(403, "without a token the API answers only as 127.0.0.1 or localhost")


def _check_token(request: web.Request, token: Secret) -> None:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        raise ApiError(401, "a token is required, as the header Authorization: Bearer TOKEN")
    if not hmac.compare_digest(_as_sent(offered), _as_sent(token.text)):
        raise ApiError(401, "the token is wrong")


def _as_sent(token: str) -> bytes:
    return token.strip().encode(errors="surrogateescape")
