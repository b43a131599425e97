"""Who may use the API: holders of the token, or local programs. Never a web page."""

import hmac
import logging
import re

from aiohttp import web

from kom.api.requests import ApiError
from kom.config.fields import ListenAddress, Secret
from kom.http.guards import is_from_a_page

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
