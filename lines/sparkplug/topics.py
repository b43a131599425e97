"""Sparkplug's topics, and the forms in which a station's address may name them."""

import re
from enum import Enum, auto
from typing import NamedTuple

from lines.mqtt.broker_settings import check_sparkplug_id

NAMESPACE = "spBv1.0"
STATE_PREFIX = f"{NAMESPACE}/STATE/"
OLD_STATE_PREFIX = "STATE/"
REBIRTH = "Node Control/Rebirth"
BIRTH_DEATH_SEQUENCE = "bdSeq"

_TYPES = {f"{level}{verb}": verb for level in "ND" for verb in ("BIRTH", "DEATH", "DATA", "CMD")}
_EXPRESSION = re.compile(r"[\\^*+?{}\[\]|]|^#$")  # dots and brackets are common in real ids


class SourceId(NamedTuple):
    """An edge node, or with `device` one of its devices."""

    group: str
    node: str
    device: str | None = None

    def topic(self, verb: str) -> str:
        if self.device is None:
            return f"{NAMESPACE}/{self.group}/N{verb}/{self.node}"
        return f"{NAMESPACE}/{self.group}/D{verb}/{self.node}/{self.device}"

    @property
    def of_node(self) -> "SourceId":
        return SourceId(self.group, self.node)

    def __str__(self) -> str:
        """The short address."""
        return "/".join(filter(None, self))


def parse_topic(topic: str, *, nonstandard: bool = False) -> tuple[SourceId, str] | None:
    """The sender or receiver, and BIRTH, DEATH, DATA or CMD. None for any other topic.

    In a nonstandard topic the group has several levels.
    """
    levels = topic.split("/")
    if levels[0] != NAMESPACE or not all(levels):
        return None
    for kind, ids in (("N", 1), ("D", 2)):
        group, rest = levels[1 : -1 - ids], levels[-1 - ids :]
        is_group = len(group) == 1 or (nonstandard and len(group) > 1)
        if is_group and rest[0] in _TYPES and rest[0][0] == kind:
            return SourceId("/".join(group), *rest[1:]), _TYPES[rest[0]]
    return None


def host_of_state(topic: str) -> str | None:
    """The host id in a STATE topic of Sparkplug 3.0 or 2.2."""
    for prefix in (STATE_PREFIX, OLD_STATE_PREFIX):
        if topic.startswith(prefix) and "/" not in topic[len(prefix) :]:
            return topic[len(prefix) :]
    return None


class Follows(Enum):
    SOURCES = auto()
    COMMANDS = auto()
    HOST_STATE = auto()


class StationAddress(NamedTuple):
    follows: Follows
    short: str | None = None
    """Set when the address names exactly one node or device."""
    source: SourceId | None = None
    """The same, split; not for a short address with nonstandard topics, which is ambiguous."""


def parse_station_address(address: str, *, nonstandard: bool = False) -> StationAddress:
    levels = address.replace("\\.", ".").split("/")
    is_literal = not _EXPRESSION.search(address)
    if address.startswith((STATE_PREFIX, OLD_STATE_PREFIX)) or (is_literal and len(levels) == 1):
        return StationAddress(Follows.HOST_STATE)
    if levels[0] != NAMESPACE:
        if not is_literal or not all(levels):
            return StationAddress(Follows.SOURCES)
        is_clear = len(levels) == 2 or (len(levels) == 3 and not nonstandard)
        return StationAddress(Follows.SOURCES, address, SourceId(*levels) if is_clear else None)
    is_commands = any(level in ("NCMD", "DCMD") for level in levels[2:-1])
    follows = Follows.COMMANDS if is_commands else Follows.SOURCES
    if len(levels) in (4, 5) and _EXPRESSION.search(levels[2]):  # as in spBv1.0/group/.*/node
        levels[2] = "NDATA" if len(levels) == 4 else "DDATA"
    parsed = parse_topic("/".join(levels), nonstandard=nonstandard)
    if parsed is None or _EXPRESSION.search(str(parsed[0])):
        return StationAddress(follows)
    return StationAddress(follows, str(parsed[0]), parsed[0])


def is_expression(address: str) -> bool:
    return _EXPRESSION.search(address) is not None


check_id = check_sparkplug_id
