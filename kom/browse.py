"""What a line has seen, in a form that is the same for every protocol, and as configuration."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from kom import times
from kom.discovery import point_name, station_name
from kom.values import PointType

if TYPE_CHECKING:
    from kom.line import Line
    from kom.stations import Station

LONGEST_VALUE = 200
_PLAIN = re.compile(r"(?!null$)[A-Za-z0-9_][A-Za-z0-9_./=-]*", re.IGNORECASE)


@dataclass(slots=True)
class SeenPoint:
    kind: str
    address: str
    type: PointType
    value: Any
    name: str
    """What its name should resemble."""
    datatype: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class SeenSource:
    """A topic, a Sparkplug node or device, or a CAN id."""

    kind: str
    source: str
    value: Any
    time: int
    routed_to: "Station | None"
    extends: "Station | None"
    """The station that its points should join; without one, a new station is offered."""
    settings: dict[str, Any]
    """Of that station, or of the new one."""
    points: list[SeenPoint]
    name: str | None = None
    """What a new station's name should resemble, if not the source."""

    def id_of(self, point: SeenPoint | None = None) -> str:
        return self.source if point is None else f"{self.source}\0{point.address}"

    def items(self) -> Iterator[dict[str, Any]]:
        own = {
            "id": self.id_of(),
            "kind": self.kind,
            "source": self.source,
            "station": self.routed_to and self.routed_to.name,
            **dict.fromkeys(("address", "type", "datatype", "unit")),
            "value": _shortened(self.value),
            "time": times.to_iso(self.time),
        }
        yield own
        for point in self.points:
            yield own | {
                "id": self.id_of(point),
                "kind": point.kind,
                "address": point.address,
                "type": point.type,
                "datatype": point.datatype,
                "unit": point.settings.get("unit"),
                "value": _shortened(point.value),
            }


class Browser(ABC):
    dropped = 0
    """Sources that were not kept, for want of room."""

    async def prepare(self) -> None:  # noqa: B027
        """Slow work that `sources` needs, done off the loop. Raises KomError."""

    def implied_stations(self) -> dict[str, dict[str, Any]]:
        """The settings of stations that would vanish if a file named only others."""
        return {}

    @abstractmethod
    def sources(self) -> Iterator[SeenSource]:
        """Lazily, and safe against traffic between two steps."""

    @abstractmethod
    def refresh(self) -> None:
        """Forget what has been seen, and ask the devices to speak where the protocol can."""

    @abstractmethod
    def line_settings(self) -> dict[str, Any]:
        """The least that makes a valid line. Never a secret."""


class Suggestion:
    """A configuration that is valid alone, and merges with the running one through `include`."""

    def __init__(self, line: "Line", ids: Collection[str] | None) -> None:
        self._line, self._ids = line, ids
        self._stations: dict[str, tuple[dict[str, Any], dict[str, dict[str, Any]]]] = {}

    def add(self, seen: SeenSource) -> None:
        is_whole = self._ids is None or seen.id_of() in self._ids
        chosen = [each for each in seen.points if is_whole or seen.id_of(each) in (self._ids or ())]
        if not chosen:
            return
        station, taken = seen.extends, (self._stations, self._line.stations)
        if station is None:
            name = station_name(
                seen.name or seen.source, lambda name: any(name in t for t in taken)
            )
        else:
            name = station.name
        _, points = self._stations.setdefault(name, (seen.settings, {}))
        present = {point.short_name: point.config for point in station.points} if station else {}
        known = {config.address: name for name, config in present.items()}
        offered = {each["address"] for each in points.values()}
        for each in (each for each in chosen if each.address not in offered):
            if own := known.get(each.address):
                points[own] = {"type": present[own].type, "address": each.address}
                if present[own].is_array:
                    points[own]["array"] = True
            else:
                free = point_name(each.name, lambda name: name in points or name in present)
                points[free] = {"type": each.type, "address": each.address, **each.settings}

    def text(self) -> str:
        browser = self._line.browser()
        line = {"protocol": self._line.config.protocol, **browser.line_settings()}
        rows = ["lines:", f"  {_scalar(self._line.name)}:", *_block(line, 4), "    stations:"]
        for name, (settings, points) in self._stations.items():
            rows += [f"      {_scalar(name)}:", *_block(settings, 8), "        points:"]
            for point, keys in points.items():
                rows.append(f"          {_scalar(point)}: {{{', '.join(_block(keys, 0))}}}")
        for name, settings in browser.implied_stations().items():
            if name not in self._stations:
                rows.append(f"      {_scalar(name)}: {{{', '.join(_block(settings, 0))}}}")
        return "\n".join([*rows, ""])


def _block(settings: Mapping[str, Any], indent: int) -> Iterable[str]:
    return (f"{' ' * indent}{key}: {_scalar(value)}" for key, value in settings.items())


def _scalar(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value).replace("${", "$${")
    if _PLAIN.fullmatch(text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return '"' + "".join(map(_escaped, text)) + '"'


def _escaped(character: str) -> str:
    if character.isprintable():
        return f"\\{character}" if character in '"\\' else character
    code = ord(character)
    return f"\\x{code:02x}" if code < 256 else f"\\U{code:08x}"


def _shortened(value: Any) -> Any:
    if isinstance(value, str) and len(value) > LONGEST_VALUE:
        return value[: LONGEST_VALUE - 3] + "..."
    return value
