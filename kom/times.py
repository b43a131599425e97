"""Time stamps: whole milliseconds since 1970 in UTC, so that they are exact and outlive 2038."""

import time
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
LATEST = 253_402_300_799_999  # the last millisecond of the year 9999


def now() -> int:
    return time.time_ns() // 1_000_000


def from_datetime(moment: datetime, zone: tzinfo = UTC) -> int:
    """`zone` applies only to a moment that names none."""
    if moment.tzinfo is not None:
        return (moment - _EPOCH) // _MILLISECOND
    first = from_datetime(moment.replace(tzinfo=zone))
    second = first if zone is UTC else from_datetime(moment.replace(tzinfo=zone, fold=1))
    # When summer time ends, an hour comes twice. A live device means the one nearer to now.
    return second if second > first and now() > (first + second) // 2 else first


def to_datetime(stamp: int) -> datetime:
    # Not fromtimestamp(): that goes through time_t, which has 32 bits on some gateways.
    return _EPOCH + timedelta(milliseconds=stamp)


def to_iso(stamp: int) -> str:
    seconds, milliseconds = divmod(stamp, 1000)
    return f"{_iso_second(seconds)}.{milliseconds:03d}Z"


@lru_cache(maxsize=256)
def _iso_second(seconds: int) -> str:
    return to_datetime(seconds * 1000).isoformat()[:19]
