"""Making a data message fit the broker, so that an oversized value costs only its own sensor."""

import time
from math import inf

from kom.keeping import Record
from lines.juconn import messages
from lines.juconn.gateway import Gateway
from lines.juconn.messages import Reading
from lines.juconn.realtime import unpacked
from lines.juconn.sensors import Ids

_LIMIT_HOLDS_FOR = 300.0
"""Then the broker is tried again, as its limit may have been raised."""
_SHORT = 32
"""Characters. No number is longer, and leaving out such a value would gain nothing."""


class Fitting:
    """MQTT 3.1.1 does not tell a broker's limit, so it is learnt from what the broker refuses."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway
        self._refused_size, self._forget_at, self._cause = 0, -inf, ""
        self._reported_up_to: dict[Ids, int] = {}

    def payload(self, record: Record) -> bytes:
        return self._fit(record)[0]

    def shrink(self, record: Record, cause: str) -> bool:
        """The broker refuses this record's payload. Returns whether there is a smaller one."""
        try:
            payload, readings = self._fit(record)
        except (ValueError, TypeError):  # a damaged record
            return False
        if _longest(readings) is None:
            return False
        self._refused_size, self._cause = len(payload), cause
        self._forget_at = time.monotonic() + _LIMIT_HOLDS_FOR
        return True

    def _fit(self, record: Record) -> tuple[bytes, list[Reading]]:
        message_id, readings = unpacked(record)
        limit = self._refused_size if time.monotonic() < self._forget_at else inf
        while True:
            payload = messages.data(self._gateway.settings, message_id, record.time, readings)
            if len(payload) < limit or (place := _longest(readings)) is None:
                return payload, readings
            self._report(record, readings[place])
            readings[place] = readings[place].withdrawn()

    def _report(self, record: Record, reading: Reading) -> None:
        ids = reading.controller, reading.sensor
        if record.id > self._reported_up_to.get(ids, 0):
            self._reported_up_to[ids] = record.id
            self._gateway.complain(
                "values_left_out",
                "%s goes as invalid, as its %d characters make the message too large: %s",
                "/".join(ids),
                _length(reading),
                self._cause,
            )


def _length(reading: Reading) -> int:
    return max(len(str(reading.value)), len(str(reading.longitude)))


def _longest(readings: list[Reading]) -> int | None:
    lengths = list(map(_length, readings))
    return lengths.index(max(lengths)) if max(lengths, default=0) > _SHORT else None
