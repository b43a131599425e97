"""Going on with the checks when some settings are wrong, without inventing follow-up errors.

A setting in doubt is left unset on its object, so a check that reads it stops there rather than
draw a conclusion from a default that the user never chose.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from kom.config.fields import Choice, Finding, Settings
from kom.config.levels import field_types, parts_of, per_class
from kom.config.site import LineDefinition


@per_class
def _field_adapter(cls: type[Settings], key: str) -> TypeAdapter[Any]:
    return TypeAdapter(field_types(cls)[key])


def partial_settings(
    cls: type[Settings], raw: Mapping[str, Any], doubtful: Collection[str], context: Any
) -> Settings:
    config = object.__new__(cls)
    for field in dataclasses.fields(cls):
        if field.name in doubtful:
            continue
        value = field.default
        if field.name in raw:
            try:
                adapter = _field_adapter(cls, field.name)
                value = adapter.validate_python(raw[field.name], context=context)
            except ValidationError:
                continue
        if value is not dataclasses.MISSING:
            object.__setattr__(config, field.name, value)
    return config


def run_until_doubt(
    check: Callable[[Any], Iterable[Finding]], subject: object
) -> tuple[list[Finding], tuple[Settings, str] | None]:
    """What a check found, and the object and unset key at which it stopped, if it did."""
    findings: list[Finding] = []
    try:
        for finding in check(subject):
            findings.append(finding)
    except AttributeError as error:
        config, key = error.obj, error.name or ""
        if not isinstance(config, Settings) or key not in field_types(type(config)):
            raise
        return findings, (config, key)
    return findings, None


def certain_findings(line: LineDefinition) -> list[Finding]:
    """What the protocol finds in a line, whatever its doubtful settings were meant to be."""
    findings, doubt = run_until_doubt(line.protocol.check, line)
    if doubt is None:
        return findings
    config, key = doubt
    if config is not line.config:
        stations = {name: one for name, one in line.stations.items() if hasattr(one.config, key)}
        if len(stations) == len(line.stations):
            return findings
        return certain_findings(dataclasses.replace(line, stations=stations))
    outcomes = []
    for value in _plausible_values(type(config), key):
        object.__setattr__(config, key, value)
        outcomes.append(certain_findings(line))
        object.__delattr__(config, key)
    if not outcomes:
        return findings
    common = set(outcomes[0]).intersection(*outcomes)
    return [finding for finding in outcomes[0] if finding in common]


def _plausible_values(cls: type[Settings], key: str) -> list[Any]:
    for part in parts_of(field_types(cls)[key]):
        if isinstance(part, Choice):
            return list(dict.fromkeys(map(part.choose, part.spellings)))
        if part is bool:
            return [False, True]
    default = next(field.default for field in dataclasses.fields(cls) if field.name == key)
    # A default of None means "absent", and the user did not mean that.
    return [] if default is None or default is dataclasses.MISSING else [default]
