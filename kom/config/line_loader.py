"""From the section of a line to its definition: the line, its stations and their points."""

from dataclasses import dataclass, replace
from typing import Any

from kom import registry
from kom.config.csv_points import ENCODING_KEY, FILE_KEY, PointLists
from kom.config.fields import Finding
from kom.config.levels import Level
from kom.config.names import Aliases, check_name
from kom.config.partial import certain_findings, run_until_doubt
from kom.config.problems import ConfigError
from kom.config.site import LineDefinition, StationDefinition
from kom.config.suggestions import did_you_mean, nearest
from kom.config.templates import Templates
from kom.config.tree import Gap, Section
from kom.config.validation import Extent, Validator
from kom.errors import KomError
from kom.line import Line
from kom.values import quoted

MAX_POINTS = 1_000_000


def levels_of(known: type[Line] | None) -> tuple[Level, Level, Level]:
    protocol = known or Line
    return (
        Level("a line", protocol.line_settings, ("stations",)),
        Level(
            "a station", protocol.station_settings, ("template", "points", FILE_KEY, ENCODING_KEY)
        ),
        Level("a point", protocol.point_settings),
    )


@dataclass(frozen=True, slots=True)
class _Scope:
    """What the stations of one line are judged by."""

    validator: Validator
    station: Level
    point: Level
    extent: Extent


@dataclass(frozen=True, slots=True)
class _Points:
    written: Section
    configs: dict[str, Any]
    aliased: list[str]


class LineLoader:
    def __init__(self, validator: Validator, templates: Templates) -> None:
        """The validator's levels are those outside the lines."""
        self.aliases = Aliases(validator.report)
        self._validator = validator
        self._report = validator.report
        self._templates = templates
        self._point_lists = PointLists(validator)
        self._point_count = 0
        self._equal_points: dict[tuple[Any, ...], tuple[Any, tuple[Finding, ...]]] = {}
        self._equal_stations: dict[tuple[Any, ...], dict[str, Any]] = {}
        self._shared_points: dict[tuple[int, Level, Extent], _Points] = {}

    def load(self, name: str, section: Section) -> LineDefinition | None:
        subject = f"line {name}"
        errors_before = len(self._report.errors)
        protocol = self._protocol(section, subject)
        scope = self._scope(protocol)
        line = scope.validator.validate(section, levels_of(protocol)[0], subject, scope.extent)
        written = scope.validator.section(section, "stations", subject, may_be_empty=True)
        written = written or Section(section.place)
        stations: dict[str, StationDefinition] = {}
        sources: dict[str, Section] = {}
        for station in written:
            check_name("station", station, written.place_of(station), self._report)
            own = scope.validator.section(written, station, subject)
            if own is not None and (loaded := self._station(f"{name}.{station}", own, scope)):
                stations[station], sources[station] = loaded
        if protocol is None:
            return None
        definition = LineDefinition(name, protocol, line.config, stations)
        for finding in certain_findings(definition):
            self._report_finding(finding, name, section, sources)
        if len(self._report.errors) == errors_before and not self._report.is_flooded:
            for finding in run_until_doubt(protocol.expand, definition)[0]:
                self._report_finding(finding, name, section, sources)
        return definition

    def check_unused_templates(self) -> None:
        scope = self._scope(None)
        for name, section in self._templates.unused():
            scope.validator.validate(section, scope.station, f"template {name}", scope.extent)
            if isinstance(points := section.get("points"), Section):
                self._points(points, f"template {name}", f"template {name}, point ", scope)

    def _scope(self, protocol: type[Line] | None) -> _Scope:
        levels = levels_of(protocol)
        validator = replace(self._validator, levels=(*levels, *self._validator.levels))
        return _Scope(validator, *levels[1:], Extent.WHOLE if protocol else Extent.COMMON)

    def _protocol(self, section: Section, subject: str) -> type[Line] | None:
        name, place = section.get("protocol"), section.place_of("protocol")
        names = registry.protocol_names()
        hint: str | None = f"the installed protocols are: {', '.join(names) or 'none'}"
        if name is None:
            message = "protocol is missing"
            for key in () if self._report.is_flooded else section:
                if nearest(key, ["protocol"]) and isinstance(section[key], str) and len(key) > 5:
                    place, hint = section.place_of(key), "did you mean protocol?"
        elif not isinstance(name, str):
            return None  # reported with the other settings of the line
        elif name not in names:
            message = f"unknown protocol {quoted(name)}"
            hint = did_you_mean(name, names) or hint
        else:
            try:
                return registry.load_protocol(name)
            except KomError as error:
                message, hint = str(error), None
        self._report.add(place, message, hint, subject=subject)
        return None

    def _station(
        self, name: str, own: Section, scope: _Scope
    ) -> tuple[StationDefinition, Section] | None:
        """None when too little is known of the station for its protocol to judge it."""
        subject = f"station {name}"
        section = self._templates.apply(own, subject)
        if section is None:
            section, scope = own, _without_template(scope)
        outcome = scope.validator.validate(section, scope.station, subject, scope.extent)
        if "template" in outcome.doubtful:
            scope = _without_template(scope)
        written = scope.validator.section(section, "points", subject, may_be_empty=True)
        if written is not None and scope.extent is not Extent.COMMON:
            written = self._point_lists.under(written, section, scope.point.settings, subject)
        if written is None or (FILE_KEY in outcome.doubtful and FILE_KEY not in section):
            definition = StationDefinition(outcome.config, {}, complete=False)
        else:
            if FILE_KEY in section:  # a copy, in which the protocol's findings find their rows
                section = section.over(Section(section.place))
                section["points"] = written
            self._count(written, own)
            points = self._points(written, subject, f"point {name}.", scope)
            for point in points.aliased:
                raw = written[point]
                self.aliases.claim(raw["alias"], f"{name}.{point}", raw.place_of("alias"))
            complete = len(points.configs) == len(written) and "points" not in outcome.doubtful
            definition = StationDefinition(outcome.config, points.configs, complete)
        return (definition, section) if scope.extent is Extent.WHOLE else None

    def _count(self, points: Section, station: Section) -> None:
        self._point_count += len(points)
        if self._point_count > MAX_POINTS:
            self._report.add(station.place, f"the site has over {MAX_POINTS:,} points, the limit")
            raise ConfigError(self._report.errors)

    def _points(self, written: Section, owner: str, prefix: str, scope: _Scope) -> _Points:
        # _Points keeps `written` alive, so its id cannot come to mean another section.
        identity = id(written), scope.point, scope.extent
        if points := self._shared_points.get(identity):
            return points
        points = self._shared_points[identity] = _Points(written, {}, [])
        for name in written:
            check_name("point", name, written.place_of(name), self._report)
            section = scope.validator.section(written, name, owner)
            if section is None:
                continue
            if isinstance(section.get("alias"), str):
                points.aliased.append(name)
            if (config := self._point(section, prefix + name, scope)) is not None:
                points.configs[name] = config
        alike = (*points.configs, *map(id, points.configs.values()))
        configs = self._equal_stations.setdefault(alike, points.configs)
        points = self._shared_points[identity] = replace(points, configs=configs)
        return points

    def _point(self, section: Section, subject: str, scope: _Scope) -> Any:
        identity = (scope.point.settings, scope.extent, *_frozen(section))
        if known := self._equal_points.get(identity):
            for note in known[1]:
                scope.validator.report_finding(note, section, subject)
            return known[0]
        outcome = scope.validator.validate(section, scope.point, subject, scope.extent)
        if not outcome.is_valid:
            return None
        self._equal_points[identity] = outcome.config, tuple(outcome.findings)
        return outcome.config

    def _report_finding(
        self, finding: Finding, line: str, section: Section, stations: dict[str, Section]
    ) -> None:
        subject = f"line {line}"
        if finding.station is not None and finding.station in stations:
            section, subject = stations[finding.station], f"station {line}.{finding.station}"
            points = section.get("points")
            if isinstance(points, Section) and isinstance(points.get(finding.point or ""), Section):
                section = points[finding.point or ""]
                subject = f"point {line}.{finding.station}.{finding.point}"
        self._validator.report_finding(finding, section, subject)


def _without_template(scope: _Scope) -> _Scope:
    return replace(scope, extent=Extent.WRITTEN) if scope.extent is Extent.WHOLE else scope


def _frozen(value: Any) -> Any:
    """Equal for equal raw settings, in whatever order their keys were written."""
    if isinstance(value, str | Gap):
        return value
    if isinstance(value, list):
        return (list, *map(_frozen, value))
    keys = sorted(value)
    return (*keys, *[item if type(item := value[key]) is str else _frozen(item) for key in keys])
