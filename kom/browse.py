"""What a line has seen, offered as configuration."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from kom.discovery import point_name, station_name
from kom.line import Line
from kom.seen import LONGEST_VALUE, Browser, SeenPoint, SeenSource

__all__ = ["LONGEST_VALUE", "Browser", "SeenPoint", "SeenSource", "Suggestion"]

_PLAIN = re.compile(r"(?!null$)[A-Za-z0-9_][A-Za-z0-9_./=-]*", re.IGNORECASE)


class Suggestion:
    """A configuration that is valid alone, and merges with the running one through `include`."""

    def __init__(self, line: Line, ids: Collection[str] | None) -> None:
        self._line, self._ids = line, ids
        self._stations: dict[str, tuple[dict[str, Any], dict[str, dict[str, Any]]]] = {}

    def add(self, seen: SeenSource) -> None:
        is_whole = self._ids is None or seen.id_of() in self._ids
        chosen = [each for each in seen.points if is_whole or seen.id_of(each) in (self._ids or ())]
        if not chosen:
            return
        station, taken = seen.extends, (self._stations, self._line.stations)
        if station is None:
            name = station_name(
                seen.name or seen.source, lambda name: any(name in t for t in taken)
            )
        else:
            name = station.name
        _, points = self._stations.setdefault(name, (seen.settings, {}))
        present = {point.short_name: point.config for point in station.points} if station else {}
        known = {config.address: name for name, config in present.items()}
        offered = {each["address"] for each in points.values()}
        for each in (each for each in chosen if each.address not in offered):
            if own := known.get(each.address):
                points[own] = {"type": present[own].type, "address": each.address}
                if present[own].is_array:
                    points[own]["array"] = True
            else:
                free = point_name(each.name, lambda name: name in points or name in present)
                points[free] = {"type": each.type, "address": each.address, **each.settings}

    def text(self) -> str:
        browser = self._line.browser()
        line = {"protocol": self._line.config.protocol, **browser.line_settings()}
        rows = ["lines:", f"  {_scalar(self._line.name)}:", *_block(line, 4), "    stations:"]
        for name, (settings, points) in self._stations.items():
            rows += [f"      {_scalar(name)}:", *_block(settings, 8), "        points:"]
            for point, keys in points.items():
                rows.append(f"          {_scalar(point)}: {{{', '.join(_block(keys, 0))}}}")
        for name, settings in browser.implied_stations().items():
            if name not in self._stations:
                rows.append(f"      {_scalar(name)}: {{{', '.join(_block(settings, 0))}}}")
        return "\n".join([*rows, ""])


def _block(settings: Mapping[str, Any], indent: int) -> Iterable[str]:
    return (f"{' ' * indent}{key}: {_scalar(value)}" for key, value in settings.items())


def _scalar(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value).replace("${", "$${")
    if _PLAIN.fullmatch(text):
        return text
    if text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return '"' + "".join(map(_escaped, text)) + '"'


def _escaped(character: str) -> str:
    if character.isprintable():
        return f"\\{character}" if character in '"\\' else character
    code = ord(character)
    return f"\\x{code:02x}" if code < 256 else f"\\U{code:08x}"
