"""The messages of one edge session, in order. It returns them and does no I/O."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress, groupby
from operator import attrgetter

from kom import times
from kom.keeping import Record
from kom.stations import Station
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.edge import encoding
from lines.sparkplug.edge.catalogue import Catalogue, Device, Metric
from lines.sparkplug.edge.refusals import Refusals
from lines.sparkplug.edge.samples import SampleEncoder
from lines.sparkplug.edge.settings import EdgeConfig
from lines.sparkplug.topics import BIRTH_DEATH_SEQUENCE, REBIRTH, SourceId

NEXT_SERVER = "Node Control/Next Server"
_FRAME = 10
"""The most bytes that a payload's time stamp and seq take."""
_LONG_SAMPLE = 1024
"""Such a one has a message to itself, so that a refusal points straight at it."""
_SHORT_TEXT = 32

Outgoing = tuple[str, bytes]
OnRefused = Callable[[str, Sequence[Record]], None]
"""Is given the cause, and the records that will never be sent."""


def death_certificate(bd_seq: int) -> bytes:
    """[topics-ndeath-payload] [payloads-ndeath-seq]"""
    now = times.now()
    return encoding.payload(now, _own(BIRTH_DEATH_SEQUENCE, now, DataType.INT64, bd_seq), None)


def _own(name: str, time: int, datatype: DataType, value: int) -> bytes:
    """A metric of the node itself, which is never aliased."""
    fields = encoding.identity(name) + encoding.stamp(time, datatype)
    return encoding.metric(fields + encoding.value(datatype, value))


class Node:
    """It sends nothing that `refusals` knows the broker to refuse."""

    def __init__(
        self,
        config: EdgeConfig,
        catalogue: Catalogue,
        bd_seq: int,
        refusals: Refusals | None = None,
        on_refused: OnRefused = lambda cause, records: None,
    ) -> None:
        self.config, self.catalogue, self._bd_seq = config, catalogue, bd_seq
        self._refusals, self._on_refused = refusals or Refusals(), on_refused
        self._encoder = SampleEncoder(
            use_aliases=config.use_aliases, datatype_in_data=config.datatype_in_data
        )
        self._seq = 0
        self._born_at: dict[str, int] = {}
        """For each living device, the id of the newest record that its birth includes."""
        self._barred: dict[str, str] = {}
        """For each device that cannot be announced, the cause."""
        self.born_while_down: set[Station] = set()
        self.published: list[Record] = []
        """The records of the messages that the caller has come back from. It clears the list."""

    def birth(self) -> Outgoing:
        now = times.now()
        metrics = _own(BIRTH_DEATH_SEQUENCE, now, DataType.INT64, self._bd_seq)
        for name in (REBIRTH, NEXT_SERVER):
            metrics += _own(name, now, DataType.BOOLEAN, False)
        topic, payload = self._message(self._topic(None, "BIRTH"), metrics)
        missing = self._refusals.size_to_try - len(topic.encode()) - len(payload)
        return topic, payload + encoding.padding(missing) if missing > 0 else payload

    def is_born(self, device: Device) -> bool:
        return device.id in self._born_at

    def follow_states(
        self, devices: Iterable[Device], last_id: Callable[[], int], *, bury: bool
    ) -> Iterator[Outgoing]:
        """`last_id()` gives the id of the newest record at the moment a birth is made."""
        for device in devices:
            if device.is_up and not self.is_born(device):
                yield from self._device_birth(device, last_id())
            elif bury and not device.is_up and self.is_born(device):
                del self._born_at[device.id]
                yield self._message(self._topic(device, "DEATH"), b"")

    def data(
        self,
        records: list[Record],
        last_id: Callable[[], int],
        metrics: list[Metric | None] | None = None,
    ) -> Iterator[Outgoing]:
        """`metrics` are those of the records, if the caller has looked them up."""
        by_device = _by_device(records, metrics or self.catalogue.metrics_of(records))
        for device_id, (own, own_metrics) in by_device.items():
            device = self.catalogue.by_id[device_id]
            if not self.is_born(device):
                if not device.is_up and all(record.reason is not None for record in own):
                    continue
                yield from self._device_birth(device, last_id())  # history needs a birth too
            if cause := self._barred.get(device_id):
                self._on_refused(cause, own)
            else:
                yield from self._device_data(device, own, own_metrics, self._born_at[device_id])

    def _device_data(
        self, device: Device, records: list[Record], metrics: list[Metric], born_at: int
    ) -> Iterator[Outgoing]:
        topic = self._topic(device, "DATA")
        samples = self._encoder.many(metrics, records, born_at)
        frame = len(topic.encode()) + _FRAME
        room, longest = self._refusals.batch_size - frame, max(map(len, samples))
        if 0 < longest < _LONG_SAMPLE and longest * len(samples) <= room:
            yield self._message(topic, b"".join(samples))
            self.published += records
            return
        batch, first = bytearray(), 0
        for index, (record, sample) in enumerate(zip(records, samples, strict=True)):
            if len(sample) + frame >= self._refusals.refused_size:
                sample = self._null_for(metrics[index], record, born_at, len(sample))
            is_long = max(len(sample), len(samples[index - 1])) >= _LONG_SAMPLE
            if batch and (is_long or len(batch) + len(sample) > room):
                yield self._message(topic, bytes(batch))
                self.published += records[first:index]
                batch, first = bytearray(), index
            batch += sample
        if batch:
            yield self._message(topic, bytes(batch))
        self.published += records[first:]

    def _null_for(self, metric: Metric, record: Record, born_at: int, size: int) -> bytes:
        """What replaces a sample that is too large. Nothing, if its name is what makes it so."""
        cause = f"the broker closes the connection at a sample of {size} bytes for {record.name}"
        self._on_refused(cause, [record] if record.id else [])
        null = self._encoder.one(metric, record._replace(value=None, reason=cause), born_at)
        return null if len(null) < size else b""

    def _device_birth(self, device: Device, last_id: int) -> Iterator[Outgoing]:
        if device.id in self._barred:
            return
        topics = [self._topic(device, verb) for verb in ("BIRTH", "DATA", "DEATH")]
        if forbidden := next(filter(self._refusals.is_forbidden, topics), None):
            self._bar(device, f"a message to {forbidden}")
            return
        frame = len(topics[0].encode()) + _FRAME
        metrics, later = self._announce(device, with_long_texts=True)
        if len(metrics) + frame >= self._refusals.batch_size:
            # A birth cannot be split, but its long texts can follow it as data.
            metrics, later = self._announce(device, with_long_texts=False)
        if (size := len(metrics) + frame) >= self._refusals.refused_size:
            self._bar(device, f"its birth of {size} bytes")
            return
        self._born_at[device.id] = last_id
        if device.station is not None and not device.is_up:
            self.born_while_down.add(device.station)
        yield self._message(topics[0], metrics)
        if later:
            texts = [self.catalogue.by_point[record.name] for record in later]
            yield from self._device_data(device, later, texts, born_at=-1)

    def _announce(self, device: Device, *, with_long_texts: bool) -> tuple[bytes, list[Record]]:
        """The metrics of a birth, and the values left out of it, as records with no id."""
        metrics, later, now, is_up = bytearray(), [], times.now(), device.is_up
        encode = self._encoder.for_birth
        for metric in device.metrics.values():
            if (point := metric.point) is None or not is_up:
                metrics += encode(metric, now, None, "stale")
            elif with_long_texts or not _is_long(metric, point.value, point.reason):
                metrics += encode(metric, point.time, point.value, point.reason)
            else:
                metrics += encode(metric, point.time, None, "left out")
                later.append(
                    Record(0, point.name, point.config.type, point.time, point.value, None)
                )
        return bytes(metrics), later

    def _bar(self, device: Device, culprit: str) -> None:
        cause = f"the device {device.id} is left out: the broker closes the connection at {culprit}"
        self._barred[device.id] = cause
        self._on_refused(cause, ())

    def _topic(self, device: Device | None, verb: str) -> str:
        device_id = device.id if device else None
        return SourceId(self.config.group_id, self.config.edge_node_id, device_id).topic(verb)

    def _message(self, topic: str, metrics: bytes) -> Outgoing:
        seq, self._seq = self._seq, (self._seq + 1) % 256
        return topic, encoding.payload(times.now(), metrics, seq)


def _by_device(
    records: list[Record], metrics: list[Metric | None]
) -> dict[str, tuple[list[Record], list[Metric]]]:
    """A device's records mostly come in runs, which are moved whole."""
    if not all(metrics):
        records = list(compress(records, metrics))
    known = list(filter(None, metrics))
    grouped: dict[str, tuple[list[Record], list[Metric]]] = defaultdict(lambda: ([], []))
    end = 0
    for device, run in groupby(known, attrgetter("device.id")):
        own, own_metrics = grouped[device]
        own_metrics += run
        start, end = end, end + len(own_metrics) - len(own)
        own += records[start:end]
    return grouped


def _is_long(metric: Metric, value: object, reason: str | None) -> bool:
    is_text = metric.datatype is DataType.STRING and reason is None
    return is_text and len(metric.content(value, None)) > _SHORT_TEXT
