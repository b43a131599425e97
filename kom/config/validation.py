"""Validating one section against a settings class, and wording what is wrong with it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from kom.config.environment import Substituted
from kom.config.fields import Finding, Settings, UnknownChoice, all_findings
from kom.config.levels import Level, advise, field_types, home_of, path_keys, per_class, subsections
from kom.config.partial import partial_settings, run_until_doubt
from kom.config.problems import Place, Report
from kom.config.secrecy import Concealed, is_secret, shown_key, without_secret
from kom.config.suggestions import did_you_mean
from kom.config.tree import BROKEN, Gap, Items, Section, follow

KeyPath = tuple[str | int, ...]

_SECTION_EXPECTED = "a section of  key: value  lines is expected"
_SHAPE_MESSAGES = {
    "dataclass_type": _SECTION_EXPECTED,
    "dict_type": _SECTION_EXPECTED,
    "list_type": "a list is expected, like [a, b]",
    "tuple_type": "a list is expected, like [a, b]",
    "string_type": "one value is expected; if it is text, put it in quotes",
}
_UNKNOWN_KEY_ERRORS = ("unexpected_keyword_argument", "extra_forbidden")


class Extent(Enum):
    """How much of a section can be judged."""

    WHOLE = auto()
    WRITTEN = auto()
    """Its template is not known, so nothing can be called missing."""
    COMMON = auto()
    """Its protocol is not known, so only the keys that all protocols share are checked."""


@dataclass(slots=True)
class Outcome:
    config: Any
    """The settings in `doubtful` are unset on it."""
    doubtful: set[str]
    findings: list[Finding]
    is_valid: bool


@per_class
def _adapter(cls: type[Settings]) -> TypeAdapter[Any]:
    return TypeAdapter(cls)


@dataclass(frozen=True, slots=True)
class Validator:
    report: Report
    folder: Path
    levels: tuple[Level, ...]
    """Where else a stray key might belong."""

    def section(
        self, parent: Section, key: str, subject: str = "", *, may_be_empty: bool = False
    ) -> Section | None:
        """The section under a key, or None once it has been reported as something else."""
        value = parent.get(key)
        if isinstance(value, Section):
            return value
        place = parent.place_of(key)
        if value is BROKEN:
            return None
        if may_be_empty and (value is None or isinstance(value, Gap) or value == []):
            return Section(place)
        hint = None if may_be_empty else home_of(key, self.levels)
        if isinstance(value, Gap):
            message = f"{shown_key(key)} is empty"
            hint = hint or "indent its settings under it, or remove it"
        else:
            message = f"{shown_key(key)} must be a section of  key: value  lines"
            if isinstance(value, Items):
                hint = "it is a list: remove the dashes, and start each entry with  its_name:"
            hint = hint or "check the indentation, and that a space follows each colon"
        self.report.add(place, message, hint, subject=subject)
        return None

    def validate(
        self, section: Section, level: Level, subject: str, extent: Extent = Extent.WHOLE
    ) -> Outcome:
        gaps: list[KeyPath] = []
        raw = {
            key: value if type(value) is str else self._without_gaps(section, (key,), subject, gaps)
            for key, value in section.items()
            if key not in level.structure
        }
        doubtful = {str(path[0]) for path in gaps}
        if gaps:
            raw = {key: value for key, value in raw.items() if not isinstance(value, Gap)}
        if extent is Extent.COMMON:
            raw = {key: raw[key] for key in raw if key in field_types(level.settings)}
        _anchor_paths(raw, section, level.settings)
        context = {"folder": self.folder}
        config, errors = None, []
        try:
            config = _adapter(level.settings).validate_python(raw, context=context)
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
            doubtful |= self._report_errors(errors, section, level, subject, extent, gaps)
        is_valid = not (errors or gaps)
        if not is_valid:
            config = partial_settings(level.settings, raw, doubtful, context)
        findings = []
        if extent is not Extent.WRITTEN and "template" not in doubtful:
            findings = run_until_doubt(all_findings, config)[0]
            findings += _findings_of_subsections(config)
        for finding in findings:
            self.report_finding(finding, section, subject)
            is_valid = is_valid and finding.is_note
        return Outcome(config, doubtful, findings, is_valid)

    def report_finding(self, finding: Finding, section: Section, subject: str) -> None:
        path = finding.key.split(".") if finding.key else []
        _, place = follow(section, path)
        self.report.add(
            place, finding.message, finding.hint, subject=subject, is_note=finding.is_note
        )

    def report_gap(self, gap: Gap, key: str, place: Place, subject: str) -> None:
        if gap is not BROKEN:
            self.report.add(place, f"{shown_key(key)} has no value", gap.hint, subject=subject)

    def _without_gaps(self, root: Section, path: KeyPath, subject: str, gaps: list[KeyPath]) -> Any:
        value, place = follow(root, path)
        if isinstance(value, Gap):
            gaps.append(path)
            if isinstance(path[-1], str):
                self.report_gap(value, path[-1], place, subject)
            elif value is not BROKEN:
                message = f"an item of {_label(path)} has no value"
                self.report.add(place, message, value.hint, subject=subject)
        elif isinstance(value, Section):
            inner = {key: self._without_gaps(root, (*path, key), subject, gaps) for key in value}
            return {key: item for key, item in inner.items() if not isinstance(item, Gap)}
        elif isinstance(value, Items):
            items = [self._without_gaps(root, (*path, n), subject, gaps) for n in range(len(value))]
            return BROKEN if any(isinstance(item, Gap) for item in items) else items
        return value

    def _report_errors(
        self,
        errors: list[Any],
        section: Section,
        level: Level,
        subject: str,
        extent: Extent,
        gaps: list[KeyPath],
    ) -> set[str]:
        """Returns the keys that are left in doubt."""
        excused = {path[:length] for path in gaps for length in range(1, len(path) + 1)}
        doubtful: set[str] = set()
        keys = _KeysAsWritten(section)
        # Unknown keys come first, as a misspelt key is not missing as well.
        for error in sorted(errors, key=lambda error: error["type"] == "missing"):
            path: KeyPath = error["loc"]
            doubtful.update(map(str, path[:1]))
            if error["type"] in _UNKNOWN_KEY_ERRORS:
                if meant := self._report_unknown_key(section, keys.of(path), path, level, subject):
                    excused.add((*path[:-1], meant))
                    doubtful.add(meant if len(path) == 1 else str(path[0]))
            elif error["type"] != "missing":
                self._report_bad_value(error, section, subject)
            elif extent is Extent.WHOLE and excused.isdisjoint({path, ("template",)}):
                message = f"{_label(path)} is missing"
                hint = _description(_level_at(level, path).settings, str(path[-1]))
                self.report.add(follow(section, path)[1], message, hint, subject=subject)
        return doubtful

    def _report_unknown_key(
        self, section: Section, key: str, path: KeyPath, level: Level, subject: str
    ) -> str | None:
        value, place = follow(section, path)
        hint = meant = None
        if not self.report.is_flooded:
            hint, meant = advise(key, value, _level_at(level, path), self.levels)
        if hint is None and isinstance(key, Concealed):
            hint = "inside { }, a secret that holds a comma needs quotes"
        inside = f" in {_label(path[:-1])}" if len(path) > 1 else ""
        self.report.add(place, f"unknown key {shown_key(key)}{inside}", hint, subject=subject)
        return meant

    def _report_bad_value(self, error: Mapping[str, Any], section: Section, subject: str) -> None:
        path = error["loc"]
        value, place = follow(section, path)
        cause = error.get("ctx", {}).get("error")
        message = _SHAPE_MESSAGES.get(error["type"]) or str(
            cause or error["msg"].replace("Input should", "the value should")
        )
        hint = None
        if isinstance(cause, UnknownChoice) and isinstance(value, str):
            hint = None if self.report.is_flooded else did_you_mean(value, cause.choices)
        variables = value.variables if isinstance(value, Substituted) else ()
        if any(is_secret(str(name)) for name in (*path, *variables)):
            for text in value if isinstance(value, Items) else [value]:
                message = without_secret(message, text) if isinstance(text, str) else message
        if variables:
            message += f" (from the environment: {', '.join(variables)})"
        self.report.add(
            place, ": ".join(filter(None, (_label(path), message))), hint, subject=subject
        )


class _KeysAsWritten:
    """Pydantic reports copies of keys, which no longer tell whether they are concealed."""

    def __init__(self, root: Section) -> None:
        self._root = root
        self._by_parent: dict[KeyPath, dict[str, str]] = {}

    def of(self, path: KeyPath) -> str:
        if path[:-1] not in self._by_parent:
            self._by_parent[path[:-1]] = {key: key for key in follow(self._root, path[:-1])[0]}
        return self._by_parent[path[:-1]].get(str(path[-1]), str(path[-1]))


def _anchor_paths(raw: dict[str, Any], section: Section, cls: type[Settings]) -> None:
    """A relative path starts at the folder of the file in which it is written."""
    for key in path_keys(cls):
        value, folder = raw.get(key), Path(section.place_of(key).file).absolute().parent
        if key in subsections(cls):
            if isinstance(value, dict):
                _anchor_paths(value, section[key], subsections(cls)[key])
        elif isinstance(value, list):
            raw[key] = [_anchored(item, folder) for item in value]
        elif value is not None:
            raw[key] = _anchored(value, folder)


def _anchored(value: object, folder: Path) -> object:
    return str(folder / value) if isinstance(value, str) and value else value


def _label(path: KeyPath) -> str:
    return ".".join(step for step in path if isinstance(step, str))


def _level_at(level: Level, path: KeyPath) -> Level:
    """The level of the section that holds the path's last key."""
    for step in path[:-1]:
        if isinstance(step, str) and (cls := subsections(level.settings).get(step)):
            level = Level(step, cls)
    return level


def _description(cls: type[Settings], key: str) -> str | None:
    field = cls.__dataclass_fields__.get(key)
    text = field and field.metadata.get("description")
    return f"add  {key}: ...  {text}" if text else None


def _findings_of_subsections(config: Any) -> Iterator[Finding]:
    for key in subsections(type(config)):
        if isinstance(inner := getattr(config, key, None), Settings):
            for finding in (*all_findings(inner), *_findings_of_subsections(inner)):
                yield replace(finding, key=f"{key}.{finding.key}" if finding.key else key)
