"""What the host knows of an edge node and of its devices."""

import asyncio
from collections.abc import Iterator
from typing import Any, NamedTuple

from kom.arrivals import Arrival
from kom.points import Point
from kom.replays import Replay
from kom.stations import Station
from lines.mqtt.formats import Receive
from lines.sparkplug.host.births import Members
from lines.sparkplug.host.samples import Reading
from lines.sparkplug.host.sequence import Sequencer
from lines.sparkplug.topics import SourceId


class Decoded(NamedTuple):
    source: "Source"
    verb: str
    payload: Any
    is_plain: bool
    """No metric has a flag or a property."""
    stamp: int
    """When it came."""
    is_queued: bool


class Source:
    """A node's own metrics, or one device's."""

    __slots__ = (
        "count",
        "has_lost",
        "id",
        "is_dead",
        "kept",
        "members",
        "node",
        "raw_receivers",
        "stations",
    )

    def __init__(self, source_id: SourceId, node: "Node") -> None:
        self.id = source_id
        self.node = node
        self.members: Members | None = None
        """Set from a birth until its session ends."""
        self.count = 0
        self.has_lost = False
        """Since its birth. What was lost may have been a birth with other aliases."""
        self.is_dead = False
        """A death certificate is the last that was heard of it on this connection."""
        self.kept: dict[Point, Reading] | None = None
        """Its values, while it is known only from queued messages."""
        self.stations: list[Station] = []
        self.raw_receivers: list[Receive] = []

    @property
    def has_sure_aliases(self) -> bool:
        return not (self.has_lost or self.node.sequence.has_gap)

    def points(self) -> Iterator[Point]:
        for metric in self.members.leaves() if self.members else ():
            for binding in metric.bindings:
                yield binding.point

    def report_loss(self, reason: str) -> None:
        """Nodes report by exception, so any value may have changed in a message that was lost."""
        self.has_lost = True
        if self.kept is not None:
            self.kept.clear()
        for station in self.stations:
            station.report_loss(reason, (p for p in self.points() if p.station is station))

    def show_kept(self, replay: Replay) -> None:
        kept, self.kept = self.kept or {}, None
        for point in self.points():
            if reading := kept.get(point):
                arrival = Arrival(point.station, reading.stamp, replay=replay)
                if reading.fault is None:
                    arrival.update(point, reading.raw)
                else:
                    arrival.invalidate(point, reading.fault)


class Node:
    def __init__(self, node_id: SourceId) -> None:
        self.id = node_id
        self.own = Source(node_id, self)
        self.sources = [self.own]
        self.replay: Replay | None = None
        """Set from a queued birth, until a live message shows that its session still lasts."""
        self.bd_seq: int | None = None
        self.template_defaults: dict[str, list[Any]] = {}
        self.sequence: Sequencer[Decoded] = Sequencer()
        self.last_payload = b""
        self.last_source: Source | None = None
        """The latest message, to know a copy that overlapping subscriptions deliver."""
        self.gap_timer: asyncio.TimerHandle | None = None
