"""From a payload's bytes to text or a JSON document, and from text back to bytes."""

import re
from enum import StrEnum
from typing import Any

import orjson

from kom.errors import BadValue

LARGEST_REPAIRED = 256 * 1024
"""Repairing runs in Python and holds the loop, so it is tried on small payloads only."""
MOST_VALUES = 500_000
"""In a JSON payload, counted by its commas and brackets: each can take 200 bytes of memory."""

_NOT_FINITE = r"[-+]?(?:nan|inf|infinity|ovf|[0-9.]{1,40}e\+?[0-9]{3,})"
_MAY_HOLD_NOT_FINITE = re.compile(r"nan|inf|ovf|e\+?[0-9]{3}", re.IGNORECASE)
_STRING_OR_NOT_FINITE = re.compile(
    rf'"(?:[^"\\]|\\.)*+"?|(?<![\w.+-])({_NOT_FINITE})(?![\w.])', re.IGNORECASE | re.DOTALL
)


class Encoding(StrEnum):
    AUTO = "auto"
    UTF_8 = "utf-8"
    ISO_8859_1 = "iso-8859-1"
    WINDOWS_1250 = "windows-1250"


def decode_text(payload: bytes, encoding: Encoding) -> str:
    try:
        return payload.decode("utf-8" if encoding is Encoding.AUTO else encoding)
    except UnicodeDecodeError:
        if encoding is Encoding.AUTO:
            return payload.decode(Encoding.ISO_8859_1)
        raise BadValue(f"the payload is not valid {encoding}") from None


def encode_text(text: str, encoding: Encoding) -> bytes:
    try:
        return text.encode("utf-8" if encoding is Encoding.AUTO else encoding)
    except UnicodeEncodeError as error:
        raise BadValue(f"{text[error.start]!r} does not exist in {encoding}") from None


def without_padding(text: str) -> str:
    """Firmwares send the byte-order mark and the C string's terminator along."""
    return text.removeprefix("\ufeff").rstrip("\0")


def parse_json(payload: bytes, encoding: Encoding) -> Any:
    """Also reads what firmwares print for JSON. `NaN` and its kin come back as text."""
    if len(payload) > MOST_VALUES and sum(map(payload.count, b",[{")) > MOST_VALUES:
        raise BadValue(f"the payload has more than {MOST_VALUES} JSON values")
    text = without_padding(decode_text(payload, encoding))
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        if "depth" in error.msg or "recursion" in error.msg:
            raise BadValue("the payload's JSON is nested deeper than 1024 levels") from None
        if len(text) > LARGEST_REPAIRED:
            raise BadValue("the payload is not valid JSON, and too large to repair") from None
        if not _MAY_HOLD_NOT_FINITE.search(text):
            raise BadValue("the payload is not valid JSON") from None
    repaired = _STRING_OR_NOT_FINITE.sub(lambda hit: f'"{hit[1]}"' if hit[1] else hit[0], text)
    try:
        return orjson.loads(repaired)
    except orjson.JSONDecodeError:
        raise BadValue("the payload is not valid JSON") from None
