"""The `payload` template. Whatever a device or a name holds stays within its place."""

import re
from collections.abc import Mapping
from typing import Any

import orjson

_SHARED = ("name", "line", "station", "time", "time_ms", "historical")
POINT_FIELDS = (*_SHARED, "point", "value", "valid", "reason", "unit")
STATION_FIELDS = (*_SHARED, "points", "values")

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_LOOKS_LIKE_JSON = re.compile(r"""\s*(\{\s*["']|\[)""")
_BARE = {"name", "line", "station", "point", "time"}
_NOT_IN_A_WORD = re.compile(r"[^\w.:-]")
_MARKUP = re.compile("[<>&'\x85\u2028\u2029]")


class MessageTemplate:
    def __init__(self, text: str, fields: tuple[str, ...]) -> None:
        """Raises ValueError with a sentence for the user."""
        self._head, *rest = _PLACEHOLDER.split(text)
        self._slots: list[tuple[str, bool, str]] = []
        """The field, whether it stands between quotes, and the text behind it."""
        quotes, before = 0, self._head
        for field, literal in zip(rest[::2], rest[1::2], strict=True):
            if field not in fields:
                known = ", ".join(f"{{{each}}}" for each in fields)
                raise ValueError(f"{{{field}}} is not one of {known}")
            unescaped = re.sub(r"\\.", "", before)
            if unescaped.endswith("\\"):
                raise ValueError(f"a backslash cannot stand before {{{field}}}")
            quotes, before = quotes + unescaped.count('"'), literal
            self._slots.append((field, quotes % 2 == 1, literal))
        self._is_json = True
        try:
            orjson.loads(self.render(dict.fromkeys(fields, False)))
        except orjson.JSONDecodeError as error:
            if _LOOKS_LIKE_JSON.match(text):
                raise ValueError(
                    f"the payload is not valid JSON ({error.msg}); write it like"
                    """ '{"v": {value}, "ok": {valid}}'"""
                ) from None
            self._is_json = False

    def render(self, values: Mapping[str, Any]) -> bytes:
        parts = [self._head]
        for field, is_quoted, literal in self._slots:
            value = values[field]
            if is_quoted:
                if not isinstance(value, str):
                    value = "" if value is None else orjson.dumps(value).decode()
                text = orjson.dumps(value).decode()[1:-1]
            elif field in _BARE and not self._is_json:
                text = _NOT_IN_A_WORD.sub("_", value)
            else:
                text = orjson.dumps(value).decode()
            if not self._is_json:
                text = _MARKUP.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
            parts += text, literal
        return "".join(parts).encode()
