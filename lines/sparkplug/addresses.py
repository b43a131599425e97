"""A point's address: `SA=name`, or `ST=type;SA=name`."""

import re
from functools import lru_cache
from typing import NamedTuple

from kom.config.fields import UnknownChoice
from lines.sparkplug.datatypes import SIMPLE_TYPES, DataType

_ADDRESS = re.compile(r"(?:ST=([^;]*); *)?SA=(.+)", re.IGNORECASE | re.DOTALL)
_TYPES = {datatype.label.lower(): datatype for datatype in SIMPLE_TYPES}


class MetricAddress(NamedTuple):
    name: str
    datatype: DataType | None


@lru_cache(maxsize=4096)
def parse_metric_address(address: str) -> MetricAddress:
    """Raises ValueError with a sentence for the user."""
    parts = _ADDRESS.fullmatch(address)
    if parts is None:
        raise ValueError("a Sparkplug address is SA=name, or ST=Int16;SA=name for an output")
    if parts[1] is None:
        return MetricAddress(parts[2], None)
    if (datatype := _TYPES.get(parts[1].strip().lower())) is None:
        raise UnknownChoice(parts[1], (each.label for each in SIMPLE_TYPES))
    return MetricAddress(parts[2], datatype)
