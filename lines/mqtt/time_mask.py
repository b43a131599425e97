"""Reading time stamps by a D2000 Time Mask."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from kom import times
from kom.errors import BadValue
from kom.values import parse_number, quoted, to_number, to_time

_MILLISECONDS_PER_UNIT = {"UNIX": 1000, "UNIXMS": 1}
_TOKEN = re.compile(r"(yyyy|rrrr|yy|rr|mss|mm|dd|hh24|hh|mi|ss)", re.IGNORECASE)
_ZONE = re.compile(r"(?:Z|UTC|GMT|([+-])([01][0-9]):?([0-5][0-9]))$", re.IGNORECASE)
_FIELDS = {
    "yyyy": ("year", 4),
    "rrrr": ("year", 4),
    "yy": ("year", 2),
    "rr": ("year", 2),
    "mm": ("month", 2),
    "dd": ("day", 2),
    "hh": ("hour", 2),
    "hh24": ("hour", 2),
    "mi": ("minute", 2),
    "ss": ("second", 2),
    "mss": ("fraction", 3),
}


class TimeMask:
    """ISO 8601 is read under every mask. With no mask, so are UNIX seconds and milliseconds."""

    def __init__(self, mask: str | None) -> None:
        self._mask = mask
        self._unit = _MILLISECONDS_PER_UNIT.get((mask or "").upper())
        self._pattern = _compile(mask) if mask and not self._unit else None
        self._zone = _zone_named_by(mask or "")

    @property
    def is_numeric(self) -> bool:
        return self._unit is not None

    def read(self, raw: object, zone: tzinfo) -> int:
        """Raises BadValue. `zone` applies to a time that names none."""
        is_text = isinstance(raw, str) and parse_number(raw) is None
        if self._unit and not is_text and not isinstance(raw, bool):
            stamp = to_number(raw) * self._unit
            if not 0 <= stamp <= times.LATEST:
                raise BadValue(f"{quoted(raw)} is out of range for the time mask {self._mask}")
            return round(stamp)
        if self._pattern:
            if parts := self._pattern.fullmatch(str(raw).strip()):
                return to_time(_moment(parts.groupdict(), raw), self._zone or zone)
            if not is_text:
                raise BadValue(f"{quoted(raw)} does not fit the time mask {self._mask}")
        try:
            return to_time(raw, zone)
        except BadValue:
            if self._mask is None:
                raise
            raise BadValue(f"{quoted(raw)} does not fit the time mask {self._mask}") from None


@lru_cache(maxsize=256)
def time_mask(mask: str | None) -> TimeMask:
    """Raises ValueError with a sentence for the user."""
    return TimeMask(mask)


def _zone_named_by(mask: str) -> tzinfo | None:
    """A mask that ends in `Z` or `+01:00` fits only times that name that zone."""
    if (found := _ZONE.search(mask.rstrip(" )]"))) is None:
        return None
    if found[1] is None:
        return UTC
    offset = timedelta(hours=int(found[2]), minutes=int(found[3]))
    return timezone(offset if found[1] == "+" else -offset)


def _compile(mask: str) -> re.Pattern[str]:
    pieces = _TOKEN.split(mask)  # literal, token, literal, ..., literal
    pattern, seen = re.escape(pieces[0]), set[str]()
    for index in range(1, len(pieces), 2):
        field, width = _FIELDS[pieces[index].lower()]
        if field in seen:
            raise ValueError(f"the time mask has the {field} twice; months are mm, minutes are mi")
        seen.add(field)
        before, after = pieces[index - 1], pieces[index + 1]
        stands_alone = (before or index == 1) and (after or index == len(pieces) - 2)
        digits = str(width)
        if stands_alone and field != "year":
            digits = "1,9" if field == "fraction" else "1,2"
        pattern += f"(?P<{field}>[0-9]{{{digits}}}){re.escape(after)}"
    if not seen >= {"year", "month", "day"}:
        raise ValueError(
            "a time mask is UNIX, UNIXMS, or has a year, month and day, like yyyy-mm-dd hh:mi:ss"
        )
    return re.compile(pattern)


def _moment(parts: dict[str, str], raw: object) -> datetime:
    year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    month, day, hour, minute, second = (
        int(parts.get(field, 0)) for field in ("month", "day", "hour", "minute", "second")
    )
    microsecond = int(parts.get("fraction", "").ljust(6, "0")[:6])
    try:
        return datetime(year, month, day, hour, minute, second, microsecond)  # noqa: DTZ001
    except ValueError:
        raise BadValue(f"{quoted(raw)} is no date of the calendar") from None
