"""From bytes to a Payload, within limits and through Tahu's compression."""

import zlib
from collections.abc import Iterator
from itertools import islice
from typing import Any

from google.protobuf.message import DecodeError

from kom.errors import BadValue
from kom.values import quoted
from lines.sparkplug.datatypes import LONGEST_ARRAY
from lines.sparkplug.schema import Overview, Payload
from lines.sparkplug.wire import DELIMITED, MALFORMED, fields

COMPRESSED = "SPBV1.0_COMPRESSED"
_WINDOW_BITS = {"DEFLATE": 15, "GZIP": 31}


def decode(data: bytes, largest: int, most_metrics: int) -> tuple[Any, bool]:
    """The Payload, and whether its metrics are all plain: no flag set and no property.

    Raises BadValue.
    """
    payload = _parse(data, most_metrics)
    if payload.uuid == COMPRESSED:
        data = _inflate(payload, largest)
        payload = _parse(data, most_metrics)
        if payload.uuid == COMPRESSED:
            raise BadValue("the payload is compressed twice")
    try:
        rare = Overview.FromString(data).metrics
    except DecodeError:
        return payload, False
    # Some senders spell out a flag that is false.
    for field, values in rare.ListFields():
        if field.name == "properties" or any(values):
            return payload, False
    return payload, True


def _parse(data: bytes, most_metrics: int) -> Any:
    # A metric takes 2 bytes on the wire and fifty times that in memory, so count them first.
    if len(data) > 2 * most_metrics and any(
        islice(fields(data, 0, len(data)), most_metrics + 4, None)
    ):
        raise BadValue(f"the payload has more than {most_metrics} metrics (max_metrics)")
    most_parts = 2 * most_metrics + 2 * LONGEST_ARRAY
    if len(data) > 2 * most_parts and any(islice(_parts(data), most_parts, None)):
        raise BadValue(f"the payload has more than {most_parts} nested parts (max_metrics)")
    try:
        return Payload.FromString(data)
    except (DecodeError, UnicodeDecodeError, RecursionError):
        raise BadValue(MALFORMED) from None


def _parts(data: bytes) -> Iterator[bool]:
    """One for each message or repeated text inside a payload, at any depth."""
    waiting = [(Payload.DESCRIPTOR, 0, len(data))]
    while waiting:
        message, start, end = waiting.pop()
        for number, kind, first, last in fields(data, start, end):
            field = message.fields_by_number.get(number) if kind == DELIMITED else None
            if field is not None and field.message_type is not None:
                waiting.append((field.message_type, first, min(last, end)))
                yield True
            elif field is not None and field.name in ("columns", "keys"):
                yield True


def _inflate(outer: Any, largest: int) -> bytes:
    named = (metric.string_value for metric in outer.metrics if metric.name == "algorithm")
    algorithm = str(next(named, "DEFLATE")).upper()
    if algorithm not in _WINDOW_BITS:
        raise BadValue(f"the compression {quoted(algorithm)} is neither DEFLATE nor GZIP")
    inflater = zlib.decompressobj(_WINDOW_BITS[algorithm])
    try:
        data = inflater.decompress(outer.body, largest + 1)
    except zlib.error:
        raise BadValue(f"the compressed body is not valid {algorithm}") from None
    if len(data) > largest:
        raise BadValue(f"the payload inflates to more than {largest} bytes (max_packet_size)")
    if not inflater.eof:
        raise BadValue("the compressed body is cut short")
    return data
