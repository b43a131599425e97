"""Records and present values as encoded metrics."""

from collections.abc import Iterable

from kom.keeping import Record, TransientRecord
from lines.sparkplug.datatypes import DataType
from lines.sparkplug.edge import encoding
from lines.sparkplug.edge.catalogue import Metric

_USUAL_TIMES = range(2**35, 2**42)
"""1971 to 2109, whose stamps are all of one length."""


class SampleEncoder:
    def __init__(self, *, use_aliases: bool, datatype_in_data: bool) -> None:
        self._use_aliases, self._datatype_in_data = use_aliases, datatype_in_data
        self._heads: dict[bytes, bytes] = {}  # devices of one kind share theirs

    def for_birth(self, metric: Metric, time: int, value: object, reason: str | None) -> bytes:
        return encoding.metric(
            encoding.identity(metric.name, metric.alias if self._use_aliases else None)
            + encoding.stamp(time, metric.datatype)
            + metric.content(value, reason, metric.unit)
        )

    def one(self, metric: Metric, record: Record, born_at: int) -> bytes:
        """A record no newer than its device's birth goes as historical, so it never looks live."""
        is_historical = record.is_past or record.id <= born_at
        is_transient = type(record) is TransientRecord
        if is_historical and is_transient:  # not worth keeping, and the birth is newer
            return b""
        return encoding.metric(
            self._label(metric)
            + self._stamp(metric, record.time)
            + (encoding.HISTORICAL if is_historical else b"")
            + (encoding.TRANSIENT if is_transient else b"")
            + metric.content(record.value, record.reason)
        )

    def many(
        self, metrics: Iterable[Metric], records: Iterable[Record], born_at: int
    ) -> list[bytes]:
        """As `one` for each. A hot loop: the live Double is put together from prepared parts."""
        samples, pack = [], encoding.pack_double
        stamped_for, middle = None, b""
        for metric, record in zip(metrics, records, strict=True):
            value, time = record.value, record.time
            is_plain = type(value) is float and type(record) is Record and not record.is_past
            if is_plain and metric.head and record.id > born_at:
                if time != stamped_for and time in _USUAL_TIMES:
                    stamped_for, middle = time, encoding.double_middle(self._stamp(metric, time))
                if time == stamped_for:
                    samples.append(metric.head + middle + pack(value))
                    continue
            elif not metric.head and metric.datatype is DataType.DOUBLE:
                metric.head = self._head(metric)
            samples.append(self.one(metric, record, born_at))
        return samples

    def _head(self, metric: Metric) -> bytes:
        head = encoding.double_head(self._label(metric), self._stamp(metric, _USUAL_TIMES.start))
        return head if self._use_aliases else self._heads.setdefault(head, head)

    def _label(self, metric: Metric) -> bytes:
        if self._use_aliases:
            return encoding.identity(None, metric.alias)
        return encoding.identity(metric.name)

    def _stamp(self, metric: Metric, time: int) -> bytes:
        return encoding.stamp(time, metric.datatype if self._datatype_in_data else None)
