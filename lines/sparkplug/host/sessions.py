"""The life of nodes and devices: births, data in the order of seq, and deaths.

NBIRTH            the node is born; its devices wait for their DBIRTH
NDEATH            with the birth's bdSeq, or with none: the node and its devices are dead
DBIRTH, DDEATH    in the order of seq: one device is born, or dead
NDATA, DDATA      in the order of seq: values, if the source is born; else a rebirth request
a gap that stays  the node's points are invalid, and a rebirth is requested
broker lost       nothing is known any more, except who is dead
a queued NBIRTH   it and what follows are history, until a live message continues its seq

Time stamps order nothing here: seq does, and a metric that has not changed has an old stamp.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any

from kom import times
from kom.errors import BadValue
from kom.replays import Replay, queued
from kom.values import quoted
from lines.mqtt.client import RETAIN, Message
from lines.mqtt.formats import FormatContext
from lines.mqtt.settings import MqttLineConfig
from lines.sparkplug.host import direct, layouts, samples
from lines.sparkplug.host.births import BirthReader, Members
from lines.sparkplug.host.directory import is_process_value
from lines.sparkplug.host.nodes import Decoded, Node, Source
from lines.sparkplug.host.roster import Roster
from lines.sparkplug.payloads import decode
from lines.sparkplug.topics import BIRTH_DEATH_SEQUENCE

AWAITING_BIRTH = "waiting for a birth certificate"
NODE_DEAD = "the edge node is dead (NDEATH)"
DEVICE_DEAD = "the device is dead (DDEATH)"
_LOST = "a message of the node was lost"
UNTRACKED = "UNTRACKED"
"""In place of the verb, for a device past max_sources: only its seq counts."""
_NOT_IN_BIRTH = "the birth certificate has no such metric"


class Sessions:
    def __init__(
        self,
        context: FormatContext[MqttLineConfig],
        roster: Roster,
        on_change: Callable[[Node], None] = lambda _: None,
    ) -> None:
        """`on_change` hears of a birth, an end or a gap: what the aliases mean may differ."""
        self._on_change = on_change
        self._context = context
        self._roster = roster
        self._metric_count = 0
        self._waiting: set[Node] = set()

    def receive(self, source: Source, verb: str, message: Message, stamp: int) -> None:
        node, (_, data, _, flags) = source.node, message
        if flags & RETAIN:  # the broker's memory of a session, which may long be over
            self._context.counters["retained_ignored"] += 1
            if node.own.members is None and verb != "DEATH":
                self._roster.want_birth(node, "only retained messages have come")
            return
        if source.raw_receivers and not self._context.client.is_catching_up:
            for receive in source.raw_receivers:
                receive(message, stamp)
        members = source.members if verb == "DATA" and node.replay is None else None
        if members is not None and self._take_quickly(source, members, data, stamp):
            return
        config, is_queued = self._context.config, self._context.client.is_catching_up
        try:
            payload, is_plain = decode(data, config.max_packet_size, config.max_metrics)
        except BadValue as error:
            self.on_unreadable(source, verb, str(error))
            return
        if verb != "DATA" and source is node.own:
            if verb == "BIRTH":
                self._on_node_birth(node, payload, stamp, is_queued)
            else:
                self._on_node_death(node, _bd_seq(payload, node))
        elif node.own.members is None:
            if not is_queued and verb != "DEATH":
                _end_earlier_death(source)
            self._roster.want_birth(node, "a message came before any birth")
        elif data == node.last_payload and source is node.last_source and payload.HasField("seq"):
            self._context.counters["duplicates"] += 1
        else:
            node.last_payload, node.last_source = (
                data if len(data) <= layouts.LONGEST else b"?",
                source,
            )
            decoded = Decoded(source, verb, payload, is_plain, stamp, is_queued)
            if node.sequence.take(payload.seq or -1):
                self._apply(decoded)
            else:
                self._put_in_order(decoded, len(data))

    def _take_quickly(self, source: Source, members: Members, data: bytes, stamp: int) -> bool:
        """Plain data whose turn it is, without protobuf. If this fails, nothing has changed."""
        node, (body, seq) = source.node, layouts.without_seq(data)
        layout = members.layouts.get(len(body))
        if layout and (values := layout.read(body)):
            if not node.sequence.take(seq):
                return False
            node.last_payload, node.last_source = data, source
            members.credit += layouts.REWARD
            self._note_life(source)
            layout.apply(body, values, stamp)
            return True
        found = direct.read(members, body, stamp) if len(body) <= layouts.LONGEST else None
        if not (found and node.sequence.take(seq)):
            return False
        node.last_payload, node.last_source = data, source
        self._note_life(source)
        direct.apply(found)
        layouts.learn(members, body, found)
        return True

    def on_unreadable(self, source: Source, verb: str, cause: str) -> None:
        node = source.node
        self._context.complain("bad_payloads", "%s: %s", source.id.topic(verb), cause)
        node.sequence.unreadable += 1
        if verb == "DEATH" and source is node.own:
            self._on_node_death(node, None)
        elif verb == "DATA":
            source.report_loss(f"a message was unreadable: {cause}")
            self._roster.want_birth(node, "a message was unreadable")
        else:  # its old aliases may now mean other metrics
            for each in node.sources if source is node.own else [source]:
                self.end(each, f"its {verb.lower()} certificate is unusable: {cause}")

    def _put_in_order(self, decoded: Decoded, size: int) -> None:
        node, payload = decoded.source.node, decoded.payload
        sequence, config = node.sequence, self._context.config
        if not payload.HasField("seq"):
            self._apply(decoded)
            return
        if sequence.is_explained(payload.seq):
            sequence.restart(payload.seq - 1)
            self._roster.want_birth(node, "a message was malformed")
        due = sequence.offer(payload.seq, decoded, size)
        for each in due:
            self._apply(each)
        if not sequence.has_gap:
            self._stop_waiting(node)
            return
        if node.gap_timer is None:
            self._waiting.add(node)
            self._on_change(node)
            loop = asyncio.get_running_loop()
            node.gap_timer = loop.call_later(config.reorder_timeout, self._give_up, node)
        is_full = sequence.is_full or sequence.held_size * len(self._waiting) > config.max_held_size
        if is_full or not config.reorder_timeout:
            self._give_up(node)

    def _give_up(self, node: Node) -> None:
        self._stop_waiting(node)
        if self._roster.cares_for(node):
            self._context.complain(
                "seq_gaps", "%s: a message is missing from the sequence", node.id
            )
        self._roster.want_birth(node, "a message was lost")
        expected, ends_unreadable = None, node.sequence.unreadable
        for decoded in node.sequence.give_up():
            if decoded.payload.seq % 256 != expected:  # there may be several gaps
                _report_loss(node)
            expected = (decoded.payload.seq + 1) % 256
            self._apply(decoded)
        if ends_unreadable:
            _report_loss(node)

    def _stop_waiting(self, node: Node) -> None:
        if node.gap_timer is not None:
            node.gap_timer.cancel()
            node.gap_timer = None
            self._waiting.discard(node)

    def _apply(self, decoded: Decoded) -> None:
        source, verb, payload, is_plain, stamp, is_queued = decoded
        if source.node.replay is not None and not is_queued:
            self._confirm(source.node, source.node.replay, None if verb == "DATA" else source)
        stamp = samples.valid_stamp(payload.timestamp, stamp)
        if verb == UNTRACKED:
            return
        if verb == "BIRTH":
            self._on_birth(source, payload, stamp)
        elif verb == "DEATH":
            self.end(source, DEVICE_DEAD, is_dead=True, stamp=stamp)
        elif source.members is None:
            self._roster.want_birth(source.node, "data came before the device's birth")
        else:
            if source.kept is None:
                self._note_life(source)
            if is_plain and source.kept is None:
                unknown = samples.apply_plain(source.members, payload.metrics, stamp)
            else:
                unknown = samples.apply(
                    source.members, payload.metrics, samples.Sample(stamp, kept=source.kept)
                )
            if unknown and source.stations:
                label = quoted(unknown[0].name) if unknown[0].name else f"alias {unknown[0].alias}"
                self._context.complain("unknown_metrics", "%s: %s is in no birth", source.id, label)
                self._roster.want_birth(source.node, "a metric is in no birth")

    def _confirm(self, node: Node, replay: Replay, superseded: Source | None) -> None:
        """The session that the queued messages told of is the node's present one."""
        node.replay = None
        for source in node.sources:
            if source.kept is not None and source is not superseded:
                for station in source.stations:
                    self._roster.born[station].add(source)
                    station.presume_up(heard_at=replay.heard_at, alive_after=time.monotonic())
                source.show_kept(replay)
                self.flag_absent_metrics(source, set())

    def _note_life(self, source: Source) -> None:
        for station in source.stations:
            station.counters["received"] += 1
            if station.error is not None and station.active:
                self._roster.want_birth(source.node, "the station has been silent")
            station.mark_up()

    def _on_node_birth(self, node: Node, payload: Any, stamp: int, is_queued: bool) -> None:
        self._stop_waiting(node)
        node.sequence.restart(payload.seq if payload.HasField("seq") else None)
        node.last_source = None
        node.template_defaults = {}
        node.bd_seq = _bd_seq(payload, None)
        self._roster.rebirths.on_birth(node.id)
        for device in node.sources[1:]:
            if device.members is not None:
                self.end(device, AWAITING_BIRTH)
        node.replay = queued() if is_queued else None
        if is_queued and node.own.members is not None:
            self.end(node.own, AWAITING_BIRTH)
        self._on_birth(node.own, payload, samples.valid_stamp(payload.timestamp, stamp))
        if is_queued:
            self._roster.want_birth(node, "its birth had been queued")

    def _on_birth(self, source: Source, payload: Any, stamp: int) -> None:
        config, directory = self._context.config, self._roster.directory
        room = config.max_metrics - self._metric_count + source.count
        reader = BirthReader(config.item_separator, room, source.node.template_defaults)
        try:
            members = reader.read(payload.metrics)
        except BadValue as error:
            self.on_unreadable(source, "BIRTH", str(error))
            return
        before = set(source.points())
        self._set_members(source, members, reader.count)
        source.is_dead = False
        source.kept = None if source.node.replay is None else {}
        directory.discover(source.id, members)
        self._roster.attach(source)
        for station in source.stations:
            station.counters["received"] += 1
            if source.kept is None:
                station.mark_up()
        samples.apply(members, payload.metrics, samples.Sample(stamp, kept=source.kept))
        self.flag_absent_metrics(source, before)
        if config.report_unknown_metrics:
            self._report_unbound(source, members)

    def flag_absent_metrics(self, source: Source, bound_before: set[Any]) -> None:
        for station in source.stations:
            if station.active and len(self._roster.born[station]) == 1:
                bound_before.update(self._roster.directory.index(station).points)
        stamp = times.now()
        for point in bound_before.difference(source.points()):
            if point.station.active and not (point.valid and point.config.start_value):
                point.invalidate(_NOT_IN_BIRTH, stamp)

    def _report_unbound(self, source: Source, members: Members) -> None:
        paths = [
            each.path for each in members.leaves() if is_process_value(each) and not each.bindings
        ]
        for start in range(0, len(paths), 25):
            self._context.log.error(
                "%s has metrics without a point: %s",
                source.id,
                ", ".join(f"SA={path}" for path in paths[start : start + 25]),
                extra={"subject": str(source.id)},
            )

    def _on_node_death(self, node: Node, bd_seq: int | None) -> None:
        is_of_an_older_session = None not in (bd_seq, node.bd_seq) and bd_seq != node.bd_seq
        if node.own.is_dead or is_of_an_older_session:
            self._context.counters["deaths_ignored"] += 1
            return
        if bd_seq is None:
            self._context.complain("warnings", "%s: an NDEATH has no bdSeq; taken as true", node.id)
        self.forget(node, NODE_DEAD, is_dead=True)
        for station in self._roster.directory.by_node.get(node.id, ()):
            station.mark_gone(NODE_DEAD)

    def forget(self, node: Node, reason: str, *, is_dead: bool = False) -> None:
        self._stop_waiting(node)
        node.sequence.restart(None)
        node.bd_seq = node.replay = None
        for source in node.sources:
            self.end(source, reason, is_dead=is_dead)

    def end(
        self, source: Source, reason: str, *, is_dead: bool = False, stamp: int | None = None
    ) -> None:
        stamp = times.now() if stamp is None else stamp
        for point in source.points():
            point.invalidate(reason, stamp)
        self._set_members(source, None, 0)
        source.is_dead, source.kept = is_dead, None
        for station in source.stations:
            self._roster.born[station].discard(source)
            if self._roster.born[station]:
                continue
            if is_dead:
                station.mark_gone(reason, stamp=stamp)
            elif station.gone is None:
                station.mark_down(reason, stamp=stamp, is_routine=reason == AWAITING_BIRTH)

    def _set_members(self, source: Source, members: Members | None, count: int) -> None:
        self._metric_count += count - source.count
        source.members, source.count, source.has_lost = members, count, False
        self._on_change(source.node)


def _report_loss(node: Node) -> None:
    for source in node.sources:
        source.report_loss(_LOST)


def _end_earlier_death(speaker: Source) -> None:
    """It died on an earlier connection and speaks on this one, so KOM has missed its birth."""
    if speaker.node.own.is_dead:
        return
    for source in (speaker, speaker.node.own):
        for station in () if source.is_dead else source.stations:
            if station.gone is not None:
                station.gone = None
                station.mark_down(AWAITING_BIRTH, is_routine=True)


def _bd_seq(payload: Any, node: Node | None) -> int | None:
    members = node.own.members if node else None
    for wire in payload.metrics:
        known = members.find(wire) if members else None
        if (known.name if known else wire.name) == BIRTH_DEATH_SEQUENCE and wire.WhichOneof(
            "value"
        ):
            return int(wire.long_value or wire.int_value)
    return None
