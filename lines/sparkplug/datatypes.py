"""Sparkplug's datatypes: reading them as real implementations send them, and writing them."""

import struct
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from kom import times
from kom.errors import BadValue
from kom.floats import shortest_one
from kom.values import to_boolean, to_float, to_integer, to_text


class DataType(IntEnum):
    UNKNOWN = 0
    INT8, INT16, INT32, INT64 = 1, 2, 3, 4
    UINT8, UINT16, UINT32, UINT64 = 5, 6, 7, 8
    FLOAT, DOUBLE, BOOLEAN, STRING, DATE_TIME, TEXT, UUID = 9, 10, 11, 12, 13, 14, 15
    DATA_SET, BYTES, FILE, TEMPLATE, PROPERTY_SET, PROPERTY_SET_LIST = 16, 17, 18, 19, 20, 21
    INT8_ARRAY, INT16_ARRAY, INT32_ARRAY, INT64_ARRAY = 22, 23, 24, 25
    UINT8_ARRAY, UINT16_ARRAY, UINT32_ARRAY, UINT64_ARRAY = 26, 27, 28, 29
    FLOAT_ARRAY, DOUBLE_ARRAY, BOOLEAN_ARRAY, STRING_ARRAY, DATE_TIME_ARRAY = 30, 31, 32, 33, 34

    @property
    def label(self) -> str:
        """As the standard spells it."""
        return self.name.title().replace("_", "").replace("Uint", "UInt").replace("Uuid", "UUID")

    @property
    def element(self) -> "DataType | None":
        """Of an array."""
        return DataType[self.name.removesuffix("_ARRAY")] if self >= DataType.INT8_ARRAY else None


class Table(NamedTuple):
    """A DataSet's value."""

    columns: list[str]
    rows: list[list[Any]]


SIMPLE_TYPES = tuple(DataType(number) for number in range(1, 15))
INTEGERS = {
    DataType(number): (8 << (number - 1) % 4, number <= DataType.INT64) for number in range(1, 9)
}
"""The width in bits, and whether it is signed."""
LONGEST_ARRAY = 100_000
"""Elements of an array, or cells of a DataSet."""

_BY_NUMBER = {int(datatype): datatype for datatype in DataType}
_WHOLE = ("int_value", "long_value")
_STRUCT_CODES = dict(zip(range(1, 11), "bhiqBHIQfd", strict=True)) | {DataType.DATE_TIME: "q"}
_TYPES_BY_FIELD = {
    "int_value": DataType.INT32,
    "long_value": DataType.INT64,
    "float_value": DataType.FLOAT,
    "double_value": DataType.DOUBLE,
    "boolean_value": DataType.BOOLEAN,
    "string_value": DataType.STRING,
    "bytes_value": DataType.BYTES,
    "dataset_value": DataType.DATA_SET,
    "template_value": DataType.TEMPLATE,
}


def datatype_of(number: int, carrier: Any) -> DataType:
    """Where the number is missing, the field that carries the value is the best evidence."""
    if number:
        return _BY_NUMBER.get(number, DataType.UNKNOWN)
    return _TYPES_BY_FIELD.get(carrier.WhichOneof("value"), DataType.UNKNOWN)


def read_value(datatype: DataType, carrier: Any) -> Any:
    """The value of a metric, parameter or cell; None if it has none. Raises BadValue."""
    field = carrier.WhichOneof("value")
    if field is None:
        return None
    return reader_for(datatype, field)(getattr(carrier, field))


def reader_for(datatype: DataType, field: str) -> Callable[[Any], Any]:
    reader = _READERS.get((datatype, field))
    if reader is None:
        raise BadValue(f"a metric of the type {datatype.label} came as {field}")
    return reader


def _integer_reader(bits: int, signed: bool) -> Callable[[int], int]:
    # Senders extend a negative number's sign to 8, 16, 32 or 64 bits, as each sees fit.
    mask, sign = (1 << bits) - 1, (1 << bits - 1) * signed
    return lambda carried: (carried & mask ^ sign) - sign


def _read_time(stamp: int) -> Any:
    if not 0 <= stamp <= times.LATEST:
        raise BadValue("the DateTime is not between the years 1970 and 9999")
    return times.to_datetime(stamp)


def _read_string(text: str | bytes) -> str:
    try:
        return text if isinstance(text, str) else text.decode()
    except UnicodeDecodeError:
        raise BadValue("the text is not valid UTF-8") from None


def _check_length(count: int) -> None:
    if count > LONGEST_ARRAY:
        raise BadValue(f"the value has {count} elements, and the limit is {LONGEST_ARRAY}")


def _read_array(element: DataType, data: bytes) -> list[Any]:
    if element is DataType.STRING:
        _check_length(data.count(0))
        return _read_string(data).removesuffix("\0").split("\0") if data else []
    if element is DataType.BOOLEAN:
        count = int.from_bytes(data[:4], "little")
        if len(data) < 4 + (count + 7) // 8:
            raise BadValue("the BooleanArray is shorter than its count says")
        _check_length(count)
        return [bool(data[4 + index // 8] << index % 8 & 0x80) for index in range(count)]
    code = _STRUCT_CODES[element]
    count, rest = divmod(len(data), struct.calcsize(f"<{code}"))
    if rest:
        raise BadValue(f"{len(data)} bytes are no whole number of {element.label} elements")
    _check_length(count)
    numbers = struct.unpack(f"<{count}{code}", data)
    if element is DataType.FLOAT:
        return list(map(shortest_one, numbers))
    return list(map(_read_time, numbers) if element is DataType.DATE_TIME else numbers)


def _read_table(dataset: Any) -> Table:
    width = len(dataset.columns)
    _check_length(max(width, 1) * max(len(dataset.rows), 1))
    if len(dataset.types) != width or any(len(row.elements) != width for row in dataset.rows):
        raise BadValue("the DataSet's columns, types and rows differ in length")
    rows = [
        [
            read_value(datatype_of(number, cell), cell)
            for number, cell in zip(dataset.types, row.elements, strict=True)
        ]
        for row in dataset.rows
    ]
    return Table(list(map(_read_string, dataset.columns)), rows)


_READERS: dict[tuple[DataType, str], Callable[[Any], Any]] = {
    **{(kind, field): _integer_reader(*INTEGERS[kind]) for kind in INTEGERS for field in _WHOLE},
    (DataType.INT64, "int_value"): _integer_reader(32, True),
    **{(kind, "float_value"): shortest_one for kind in (DataType.FLOAT, DataType.DOUBLE)},
    **{(kind, "double_value"): float for kind in (DataType.FLOAT, DataType.DOUBLE)},
    (DataType.BOOLEAN, "boolean_value"): bool,
    (DataType.DATE_TIME, "long_value"): _read_time,
    **{(k, "string_value"): _read_string for k in (DataType.STRING, DataType.TEXT, DataType.UUID)},
    **{(kind, "bytes_value"): bytes for kind in (DataType.BYTES, DataType.FILE)},
    (DataType.DATA_SET, "dataset_value"): _read_table,
    **{(k, "bytes_value"): partial(_read_array, k.element) for k in DataType if k.element},
}


def write_value(metric: Any, datatype: DataType, value: Any, field: str | None = None) -> None:
    """Set the value of a simple type. `field` is where the peer keeps a UInt32. Raises BadValue."""
    if datatype in INTEGERS:
        bits, signed = INTEGERS[datatype]
        number, lowest = to_integer(value), -(1 << bits - 1) * signed
        if not lowest <= number < lowest + (1 << bits):
            raise BadValue(
                f"{number} is outside {datatype.label}'s {lowest} to {lowest + (1 << bits) - 1}"
            )
        if bits == 64 or (datatype is DataType.UINT32 and field == "long_value"):
            metric.long_value = number & (1 << 64) - 1
        else:
            metric.int_value = number & (1 << 32) - 1
    elif datatype is DataType.FLOAT:
        try:
            (metric.float_value,) = struct.unpack("<f", struct.pack("<f", to_float(value)))
        except OverflowError:
            raise BadValue(f"{value} is too large for a Float") from None
    elif datatype is DataType.DOUBLE:
        metric.double_value = to_float(value)
    elif datatype is DataType.BOOLEAN:
        metric.boolean_value = to_boolean(value)
    elif datatype is DataType.DATE_TIME:
        _read_time(stamp := to_integer(value))
        metric.long_value = stamp
    elif datatype in (DataType.STRING, DataType.TEXT, DataType.UUID):
        metric.string_value = to_text(value)
    else:
        raise BadValue(f"a {datatype.label} cannot be written")
