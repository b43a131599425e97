"""The rules for the names of lines, stations and points, and for aliases."""

from collections.abc import Mapping

from kom.config.problems import Place, Report
from kom.config.site import LineDefinition
from kom.text import printable
from kom.values import quoted

MAX_NAME_LENGTH = 128


def check_name(kind: str, name: str, place: Place, report: Report) -> None:
    if fault := _fault(name, may_hold_dots=kind not in ("line", "station")):
        report.add(place, f"the {kind} name {quoted(name)} {fault[0]}", fault[1])


def _fault(name: str, *, may_hold_dots: bool) -> tuple[str, str | None] | None:
    if not name.strip():
        return "is empty", None
    if len(name) > MAX_NAME_LENGTH:
        return f"is longer than the limit of {MAX_NAME_LENGTH} characters", None
    if not name.isprintable() and printable(name) != name:
        return "holds a control character", None
    if "*" in name or "?" in name:
        return "holds * or ?", "they are the wildcards that select points"
    if name != name.strip():
        return "starts or ends with a space", None
    if "${" in name:
        return "holds a variable", "variables work in values only"
    if "." in name and not may_hold_dots:
        return "holds a dot", f"dots divide line.station.point; write  {name.replace('.', '_')}"
    return None


class Aliases:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._owners: dict[str, tuple[str, Place]] = {}

    def claim(self, alias: str, point: str, place: Place) -> None:
        check_name("alias", alias, place, self._report)
        owner, first = self._owners.setdefault(alias, (point, place))
        if owner != point:
            shared = "the stations share this text: give the alias in each station's own points"
            self._report.add(
                place,
                f"the alias {quoted(alias)} already belongs to {owner} (line {first.line})",
                shared if first == place else "an alias is unique in the site",
                subject=f"point {point}",
            )

    def check_against(self, lines: Mapping[str, LineDefinition]) -> None:
        for alias, (owner, place) in self._owners.items():
            if alias == owner or alias.count(".") < 2:
                continue
            line, station, point = alias.split(".", 2)
            stations = lines[line].stations if line in lines else {}
            if station in stations and point in stations[station].points:
                message = f"the alias {quoted(alias)} is the full name of another point"
                self._report.add(place, message, subject=f"point {owner}")
