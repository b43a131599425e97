"""The `host` setting: one host or several, each with an optional port."""

import ipaddress
import re
import socket

from kom.config.fields import scalar
from kom.values import quoted

_LABEL = r"[\w-]{1,63}"
_HOST = re.compile(
    rf"(?:\[(?P<ipv6>[^]]+)\]|(?P<name>{_LABEL}(?:\.{_LABEL})*\.?))(?::(?P<port>[0-9]{{1,5}}))?"
)


def to_host_text(raw: object) -> str:
    """A list is joined by commas, so the setting is text however it was written."""
    text = ",".join(map(scalar, raw)) if isinstance(raw, list | tuple) else scalar(raw)
    parse_hosts(text, 0)
    return text


def parse_hosts(text: str, default_port: int) -> list[tuple[str, int]]:
    """Raises ValueError."""
    return [_parse(part.strip(), default_port) for part in text.split(",")] if text else []


def _parse(text: str, default_port: int) -> tuple[str, int]:
    if _is_ipv6(text):
        return text, default_port
    parts = _HOST.fullmatch(text)
    if parts is None or not (_is_ipv6(parts["ipv6"]) if parts["ipv6"] else _is_name(parts["name"])):
        raise ValueError(f"{quoted(text)} is not a host such as plc.local or 127.0.0.1:502")
    if parts["port"] and not 0 < int(parts["port"]) < 65536:
        raise ValueError(f"the port of {quoted(text)} is outside 1 to 65535")
    return parts["ipv6"] or parts["name"], int(parts["port"] or default_port)


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True


def _is_name(text: str) -> bool:
    """Digits and dots alone must make an IPv4 address."""
    if re.fullmatch(r"[0-9.]+", text):
        try:
            socket.inet_aton(text)
        except OSError:
            return False
    return True
