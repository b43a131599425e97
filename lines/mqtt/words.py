"""Comparing a payload with a configured word by what it says, not by how it is spelt."""

from contextlib import suppress
from typing import Any

import orjson

from kom.errors import BadValue
from kom.mapping import meaning_of
from kom.values import quoted
from lines.mqtt.json_address import MISSING, JsonPath, lookup
from lines.mqtt.payloads import without_padding


def meaning(raw: Any) -> Any:
    """Also equal for JSON that differs only in layout."""
    if not isinstance(raw, str):
        return raw
    text = without_padding(raw).strip()
    if text[:1] in ("{", "[", '"'):
        with suppress(orjson.JSONDecodeError):
            return meaning(orjson.loads(text))
    return meaning_of(text)


class Switch:
    """A Do's `payload_on` and `payload_off`, for reading the device's report."""

    def __init__(self, on: str, off: str, path: JsonPath | None) -> None:
        self._exact = {on: True, off: False}
        self._meanings = [(meaning(on), True), (meaning(off), False)]
        for whole, state in list(self._meanings) if path else ():
            # The command is a document, and the report is one field of a similar one.
            if (field := lookup(whole, path or ())) is not MISSING:
                self._meanings.append((meaning(field), state))
        self._is_contrary = any(word == (not state) for word, state in self._meanings)

    def read(self, raw: object) -> object:
        """True or false; or the raw value, if the usual words can be trusted. Raises BadValue."""
        if isinstance(raw, str) and raw in self._exact:
            return self._exact[raw]
        said = meaning(raw)
        states = {state for word, state in self._meanings if word == said}
        if len(states) == 1:
            return states.pop()
        if self._is_contrary and raw is not None:
            raise BadValue(f"{quoted(raw)} is neither payload_on nor payload_off")
        return raw
