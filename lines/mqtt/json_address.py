"""The path to a value in a JSON document: `rx.gw[1].time`, `[2].v`, `a["PM2.5"]`."""

import re
import sys
from typing import Any

import orjson

from kom.values import quoted

JsonPath = tuple[str | int, ...]
"""Keys, and indexes counted from 0. Addresses count from 1."""

MISSING: Any = object()

_BARE_KEY = r"""[^.\[\]"]+"""
_STEP = re.compile(
    rf"""(?:^|(?<=.)\.)(?P<key>{_BARE_KEY})
      | \.?\[(?: (?P<index>[0-9]{{1,9}}) | (?P<double>"(?:[^"\\]|\\.)*") | '(?P<single>[^']*)' )\]
      | (?:^|(?<=.)\.)(?P<quoted>"(?:[^"\\]|\\.)*")""",
    re.VERBOSE | re.DOTALL,
)


def parse_path(text: str) -> JsonPath:
    """Raises ValueError with a sentence for the user."""
    steps: list[str | int] = []
    position = 0
    while position < len(text) or not steps:
        step = _STEP.match(text, position)
        if step is None:
            raise ValueError(
                f"cannot read the JSON address {quoted(text)} from character {position + 1} on;"
                ' write it like rx.sensors[1].temp, or a["PM2.5"] for a key with . [ ] or "'
            )
        steps.append(_step_value(step))
        position = step.end()
    return tuple(steps)


def _step_value(step: re.Match[str]) -> str | int:
    if step["index"]:
        if int(step["index"]) == 0:
            raise ValueError("indexes count from 1: the first element is [1]")
        return int(step["index"]) - 1
    if literal := step["double"] or step["quoted"]:
        try:
            return str(orjson.loads(literal))
        except orjson.JSONDecodeError:
            raise ValueError(f"the key {literal} is not a valid JSON string") from None
    return sys.intern(step["key"] or step["single"])


def format_path(path: JsonPath) -> str:
    """The inverse of `parse_path`."""
    text = ""
    for step in path:
        if isinstance(step, int):
            text += f"[{step + 1}]"
        elif re.fullmatch(_BARE_KEY, step) and step.isprintable() and step == step.strip():
            text += f".{step}" if text else step
        else:
            text += f"[{orjson.dumps(step).decode()}]"
    return text


def lookup(document: Any, path: JsonPath) -> Any:
    """The value at `path`, or MISSING."""
    try:
        for step in path:
            if type(document) is str:  # an index would pick a character
                return MISSING
            document = document[step]
    except (LookupError, TypeError):
        return MISSING
    return document
