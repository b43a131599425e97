"""What a line has seen, in a form that is the same for every protocol."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from kom import times
from kom.values import PointType

LONGEST_VALUE = 200


class KnownPoint(Protocol):
    @property
    def short_name(self) -> str: ...

    @property
    def config(self) -> Any: ...


class KnownStation(Protocol):
    """As much of a station as browsing needs."""

    @property
    def name(self) -> str: ...

    @property
    def points(self) -> Iterable[KnownPoint]: ...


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
    routed_to: KnownStation | None
    extends: KnownStation | None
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


def _shortened(value: Any) -> Any:
    if isinstance(value, str) and len(value) > LONGEST_VALUE:
        return value[: LONGEST_VALUE - 3] + "..."
    return value
