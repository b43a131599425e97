"""Who is served. The protocol has no login and writes by GET, which any web page can ask for."""

import ipaddress
import socket
from urllib.parse import urlsplit

from aiohttp import web

from kom.config.model import SedonaConfig
from kom.http.guards import is_from_a_page


def refusal(request: web.Request, config: SedonaConfig, *, writes: bool) -> str | None:
    if config.allow and not _is_allowed(request.remote, config):
        return "this address is not in sedona.allow"
    is_browser = _is_browser(request)
    if (is_browser or config.listen.is_loopback) and not _is_our_name(request.headers.get("Host")):
        return "address the gateway by its IP address or its own host name"
    if writes and (is_from_a_page(request) or _has_foreign_referer(request)):
        return "writes from web pages are refused"
    # Over plain HTTP a browser tells where a request comes from only to localhost, and a page can
    # suppress Referer. So a browser's write counts only when it is marked as typed by the user.
    is_typed = request.headers.get("Sec-Fetch-Site") == "none"
    if writes and is_browser and (not is_typed or "Sec-Purpose" in request.headers):
        return "writes from web browsers are refused"
    return None


def _is_allowed(remote: str | None, config: SedonaConfig) -> bool:
    try:
        address = ipaddress.ip_address(remote or "")
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network for network in config.allow)


def _is_browser(request: web.Request) -> bool:
    """A page can remove none of these headers. Some programs borrow the User-Agent alone."""
    headers = request.headers
    looks_like_one = headers.get("User-Agent", "").startswith("Mozilla/")
    return "Sec-Fetch-Site" in headers or (looks_like_one and "Accept-Language" in headers)


def _is_our_name(host: str | None) -> bool:
    """A foreign name is that of a page whose DNS has been re-pointed at us."""
    if host is None:
        return True
    try:
        name = urlsplit(f"//{host}").hostname or ""
        if name not in ("localhost", socket.gethostname().lower()):
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def _has_foreign_referer(request: web.Request) -> bool:
    referer = request.headers.get("Referer")
    return referer is not None and not referer.startswith(f"http://{request.headers.get('Host')}/")
