"""Topics with placeholders: filling them in, and reading a point's name out of one."""

import re

from lines.mqtt.client import check_topic

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_PARTS = ("line", "station", "point")
_PLACEHOLDERS = (*_PARTS, "name")
RESULT = "/result"


def check_template(template: str) -> None:
    check_topic(template)
    for name in _PLACEHOLDER.findall(template):
        if name not in _PLACEHOLDERS:
            known = ", ".join(f"{{{each}}}" for each in _PLACEHOLDERS)
            raise ValueError(f"{{{name}}} is not one of {known}")


def check_command_template(template: str) -> None:
    check_template(template)
    check_topic(template + RESULT)
    used = sorted(_PLACEHOLDER.findall(template))
    if used not in (["name"], sorted(_PARTS)):
        raise ValueError("it needs {name}, or else {line}, {station} and {point}, once each")
    if any(f"{{{name}}}" not in template.split("/") for name in used):
        raise ValueError("a placeholder must be a whole level of this topic, as in site/set/{name}")


def name_parts(name: str) -> dict[str, str]:
    """Of a point's or a station's full name."""
    return dict(zip(_PARTS, name.split(".", 2), strict=False), name=name)


def filled(template: str, name: str) -> str:
    parts = name_parts(name)
    return _PLACEHOLDER.sub(lambda found: re.sub("[+#]", "_", parts[found[1]]), template)


def filter_of(command_template: str) -> str:
    return _PLACEHOLDER.sub("+", command_template)


def name_in(command_template: str, topic: str) -> str:
    """For a topic that matches the template's filter."""
    levels = dict(zip(command_template.split("/"), topic.split("/"), strict=True))
    if "{name}" in levels:
        return levels["{name}"]
    return ".".join(levels[f"{{{part}}}"] for part in _PARTS)


def may_be_command(template: str, command_template: str) -> bool:
    """Whether the template's topics match the command filter, whatever the points are called."""
    ours, theirs = template.split("/"), filter_of(command_template).split("/")
    return len(ours) == len(theirs) and all(
        wanted in ("+", level) for level, wanted in zip(ours, theirs, strict=True)
    )
