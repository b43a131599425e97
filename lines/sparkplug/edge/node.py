"""The messages of one edge session, in order. It returns them and does no I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from kom import times
from kom.store.outbox import Record
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.edge.catalogue import Catalogue, Device
from lines.sparkplug.edge.settings import EdgeConfig
from lines.sparkplug.schema import Payload
from lines.sparkplug.topics import BIRTH_DEATH_SEQUENCE, REBIRTH, SourceId

NEXT_SERVER = "Node Control/Next Server"

Outgoing = tuple[str, bytes]


def death_certificate(bd_seq: int) -> bytes:
    """[topics-ndeath-payload] [payloads-ndeath-seq]"""
    payload = Payload(timestamp=times.now())
    _add_bd_seq(payload, bd_seq)
    return bytes(payload.SerializeToString())


def _add_bd_seq(payload: Any, bd_seq: int) -> None:
    payload.metrics.add(
        name=BIRTH_DEATH_SEQUENCE,
        timestamp=payload.timestamp,
        datatype=DataType.INT64,
        long_value=bd_seq,
    )


class Node:
    """A record no newer than its device's birth goes as historical, so it never looks live."""

    def __init__(self, config: EdgeConfig, catalogue: Catalogue, bd_seq: int) -> None:
        self.config, self.catalogue, self._bd_seq = config, catalogue, bd_seq
        self._seq = 0
        self._born_at: dict[str, int] = {}
        """For each living device, the id of the newest record that its birth includes."""

    def birth(self) -> Outgoing:
        payload = Payload(timestamp=times.now())
        _add_bd_seq(payload, self._bd_seq)
        for name in (REBIRTH, NEXT_SERVER):  # never aliased
            payload.metrics.add(
                name=name,
                timestamp=payload.timestamp,
                datatype=DataType.BOOLEAN,
                boolean_value=False,
            )
        return self._message(None, "BIRTH", payload)

    def is_born(self, device: Device) -> bool:
        return device.id in self._born_at

    def follow_states(
        self, devices: Iterable[Device], last_id: Callable[[], int], *, bury: bool
    ) -> Iterator[Outgoing]:
        """`last_id()` gives the id of the newest record at the moment a birth is made."""
        for device in devices:
            if device.is_up and not self.is_born(device):
                yield self._device_birth(device, last_id())
            elif bury and not device.is_up and self.is_born(device):
                del self._born_at[device.id]
                yield self._message(device, "DEATH", Payload(timestamp=times.now()))

    def data(self, records: list[Record], last_id: Callable[[], int]) -> Iterator[Outgoing]:
        by_device: dict[str, list[Record]] = defaultdict(list)
        for record in records:
            if metric := self.catalogue.by_point.get(record.name):
                by_device[metric.device.id].append(record)
        for device_id, own in by_device.items():
            device = self.catalogue.by_id[device_id]
            if not self.is_born(device):
                if not device.is_up and all(record.reason is not None for record in own):
                    continue
                yield self._device_birth(device, last_id())  # history needs a birth too
            payload = Payload(timestamp=times.now())
            for record in own:
                self._add_sample(payload, record, self._born_at[device_id])
            yield self._message(device, "DATA", payload)

    def _add_sample(self, payload: Any, record: Record, born_at: int) -> None:
        metric, wire = self.catalogue.by_point[record.name], payload.metrics.add()
        if self.config.use_aliases:
            wire.alias = metric.alias
        else:
            wire.name = metric.name
        if self.config.datatype_in_data:
            wire.datatype = metric.datatype
        if record.is_past or record.id <= born_at:
            wire.is_historical = True
        metric.fill(wire, record.time, record.value, record.reason)

    def _device_birth(self, device: Device, last_id: int) -> Outgoing:
        self._born_at[device.id] = last_id
        payload = Payload(timestamp=times.now())
        for metric in device.metrics.values():
            wire, point = (
                payload.metrics.add(name=metric.name, datatype=metric.datatype),
                metric.point,
            )
            if self.config.use_aliases:
                wire.alias = metric.alias
            if point is not None and device.is_up:
                metric.fill(wire, point.time, point.value, point.reason)
            else:
                metric.fill(wire, payload.timestamp, None, "stale")
            if metric.unit:
                wire.properties.keys.append("engUnit")
                wire.properties.values.add(type=DataType.STRING, string_value=metric.unit)
        return self._message(device, "BIRTH", payload)

    def _message(self, device: Device | None, verb: str, payload: Any) -> Outgoing:
        payload.seq, self._seq = self._seq, (self._seq + 1) % 256
        source = SourceId(
            self.config.group_id, self.config.edge_node_id, device.id if device else None
        )
        return source.topic(verb), payload.SerializeToString()
