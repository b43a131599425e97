"""Laying a station's own settings over those of its templates."""

from collections.abc import Iterator

from kom.config.names import check_name
from kom.config.suggestions import did_you_mean
from kom.config.tree import BROKEN, Gap, Items, Section
from kom.config.validation import Validator
from kom.values import quoted


class Templates:
    def __init__(self, root: Section, validator: Validator) -> None:
        self._validator = validator
        self._report = validator.report
        self._sections: dict[str, Section | None] = {}
        self._combined: dict[tuple[str, ...], Section] = {}
        written = validator.section(root, "templates", may_be_empty=True)
        self._is_readable = written is not None
        if written is None:
            return
        for name in written:
            check_name("template", name, written.place_of(name), self._report)
            section = self._sections[name] = validator.section(written, name, "templates")
            if section is None:
                continue
            if "template" in section:
                message = "a template cannot use another template"
                hint = f"name both in the station:  template: [other, {name}]"
                self._report.add(section.place_of("template"), message, hint)
                self._sections[name] = None
            if validator.section(section, "points", f"template {name}", may_be_empty=True) is None:
                self._sections[name] = None

    def apply(self, station: Section, subject: str) -> Section | None:
        """None when a template cannot be had. Stations without own points share the template's."""
        if "template" not in station:
            return station
        written, place = station["template"], station.place_of("template")
        names = written if isinstance(written, Items) else [written]
        usable = []
        for name in names:
            if isinstance(name, Gap):
                self._validator.report_gap(name, "template", place, subject)
            elif not isinstance(name, str):
                message = "template takes a name, or a list of names"
                self._report.add(place, message, subject=subject)
            elif self._sections.get(name) is not None:
                usable.append(name)
            elif name not in self._sections and self._is_readable:
                message = f"unknown template {quoted(name)}"
                self._report.add(place, message, self._advice(name), subject=subject)
        if len(usable) < len(names):
            return None
        return _laid_over(station, self._combination(tuple(usable))) if usable else station

    def unused(self) -> Iterator[tuple[str, Section]]:
        used = {name for names in self._combined for name in names}
        for name, section in self._sections.items():
            if name not in used and section is not None:
                yield name, section

    def _combination(self, names: tuple[str, ...]) -> Section:
        if names not in self._combined:
            sections = [found for name in names if (found := self._sections[name]) is not None]
            combined = sections[0]
            for section in sections[1:]:
                combined = _laid_over(section, combined)
            self._combined[names] = combined
        return self._combined[names]

    def _advice(self, name: str) -> str | None:
        if self._report.is_flooded:
            return None
        if "," in name:
            return f"several are written as a list:  template: [{name}]"
        return did_you_mean(name, self._sections) or "define it under  templates:"


def points_over(ours: Section, theirs: Section) -> Section:
    """Points merge by name, and then key by key."""
    points = ours.over(theirs)
    for name, point in ours.items():
        if isinstance(point, Section) and name in theirs:
            inherited = theirs[name]
            points[name] = point.over(inherited) if isinstance(inherited, Section) else inherited
    return points


def _laid_over(own: Section, base: Section) -> Section:
    merged = own.over(base)
    ours, theirs = own.get("points"), base.get("points")
    if not isinstance(theirs, Section):
        return merged
    if isinstance(ours, Section) and ours:
        merged["points"] = points_over(ours, theirs)
    elif ours is not BROKEN and (isinstance(ours, Gap) or ours in ({}, [])):
        merged["points"] = theirs
    return merged
