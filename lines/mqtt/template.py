"""An output's payload template. In a JSON template no value can break out of its place."""

import re
from functools import lru_cache

import orjson

from kom.values import Value, to_text

PLACEHOLDER = "{value}"
_LOOKS_LIKE_JSON = re.compile(r"""\s*(\{\s*["']|\[)""")


class PayloadTemplate:
    def __init__(self, text: str) -> None:
        self._literals = text.split(PLACEHOLDER)
        self._in_string: list[bool] = []
        quotes = 0
        for literal in self._literals[:-1]:
            quotes += re.sub(r"\\.", "", literal).count('"')
            self._in_string.append(quotes % 2 == 1)
        self._is_json = True
        try:
            orjson.loads(self.render(False))
        except orjson.JSONDecodeError as error:
            if _LOOKS_LIKE_JSON.match(text):
                raise ValueError(
                    f"the payload is not valid JSON ({error.msg});"
                    f""" write it like '{{"setpoint": {PLACEHOLDER}}}'"""
                ) from None
            self._is_json = False

    @property
    def is_constant(self) -> bool:
        return not self._in_string

    def render(self, value: Value) -> str:
        text = self._literals[0]
        for in_string, literal in zip(self._in_string, self._literals[1:], strict=True):
            if in_string:
                text += orjson.dumps(to_text(value)).decode()[1:-1]
            else:
                text += orjson.dumps(value).decode() if self._is_json else to_text(value)
            text += literal
        return text


@lru_cache(maxsize=1024)
def payload_template(text: str) -> PayloadTemplate:
    """Raises ValueError with a sentence for the user."""
    return PayloadTemplate(text)
