"""What the host knows of an edge node and of its devices."""

import asyncio
from collections.abc import Iterator
from typing import Any

from kom.points import Point
from kom.stations import Station
from lines.mqtt.formats import Receive
from lines.sparkplug.host.births import Members
from lines.sparkplug.host.sequence import Sequencer
from lines.sparkplug.topics import SourceId

Arrival = tuple["Source", str, Any, bool, int]
"""A decoded message: its source, verb, payload, whether that is plain, and when it came."""


class Source:
    """A node's own metrics, or one device's."""

    __slots__ = ("count", "id", "is_dead", "members", "node", "raw_receivers", "stations")

    def __init__(self, source_id: SourceId, node: "Node") -> None:
        self.id = source_id
        self.node = node
        self.members: Members | None = None
        """Set from a birth until its session ends."""
        self.count = 0
        self.is_dead = False
        """A death certificate is the last that was heard of it."""
        self.stations: list[Station] = []
        self.raw_receivers: list[Receive] = []

    def points(self) -> Iterator[Point]:
        for metric in self.members.leaves() if self.members else ():
            for binding in metric.bindings:
                yield binding.point


class Node:
    def __init__(self, node_id: SourceId) -> None:
        self.id = node_id
        self.own = Source(node_id, self)
        self.sources = [self.own]
        self.bd_seq: int | None = None
        self.template_defaults: dict[str, list[Any]] = {}
        self.sequence: Sequencer[Arrival] = Sequencer()
        self.last_payload = b""
        self.last_source: Source | None = None
        """The latest message, to know a copy that overlapping subscriptions deliver."""
        self.gap_timer: asyncio.TimerHandle | None = None
