"""Noticing that a line names points which the site does not have."""

import re
from collections.abc import Iterator, Mapping

from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.config.suggestions import did_you_mean
from kom.table import glob_matcher
from kom.values import quoted

_MOST_COMPARED = 2000
_DISCOVERING = ("discover", "finds_points")


def unmatched_references(lines: Mapping[str, LineDefinition]) -> Iterator[tuple[str, Finding]]:
    """Notes, each after its line's name. They are no errors: a reload may bring the points."""
    for name, line in lines.items():
        for key, glob in line.protocol.references(line.config):
            head = glob.partition(".")[0]
            is_wild = re.search("[*?]", head)
            sources = [each for each in lines.values() if is_wild or each.name == head]
            if any(map(_discovers, sources)) or _is_matched(glob, sources):
                continue
            names = [full for each in sources or lines.values() for full in _names(each)]
            hint = did_you_mean(glob, names) if len(names) <= _MOST_COMPARED else None
            yield name, Finding(f"no point matches {quoted(glob, 100)}", key, hint, is_note=True)


def _is_matched(glob: str, sources: list[LineDefinition]) -> bool:
    if re.search("[*?]", glob):
        matches = glob_matcher(glob)
        return any(matches(full) for line in sources for full in _names(line))
    station, _, point = glob.partition(".")[2].partition(".")
    return any(
        station in each.stations and point in each.stations[station].points for each in sources
    )


def _names(line: LineDefinition) -> Iterator[str]:
    for name, station in line.stations.items():
        for point in station.points:
            yield f"{line.name}.{name}.{point}"


def _discovers(line: LineDefinition) -> bool:
    configs = (line.config, *(station.config for station in line.stations.values()))
    return any(getattr(each, key, False) for each in configs for key in _DISCOVERING)
