"""Text that is valid YAML but is unlikely to mean what its writer meant."""

import re
import unicodedata
from typing import NamedTuple

from kom.config.secrecy import Concealed, is_secret, mentions_secret
from kom.values import parse_number

CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
# Not the joiners U+200C and U+200D, which emoji and some scripts need.
ODD_SPACES = "\u00a0\u00ad\u2000-\u200b\u200e\u200f\u202f\u205f\u2060\u3000"
NULLS = frozenset({"null", "Null", "NULL", "~"})

_ODD_SPACE = re.compile(f"[{ODD_SPACES}]")
_FREE_TEXT = ("description", "unit")
_ESCAPE = re.compile(r"\\(.)")
_LOOKS_LIKE_STRUCTURE = re.compile(r"\s*(?:-|[\w ]+[:=])")


class Trap(NamedTuple):
    message: str
    hint: str | None
    is_note: bool = False


def quoting_hint(key: str | None, value: str) -> str:
    """How to write a value so that YAML takes it as it stands."""
    is_public = key and not isinstance(key, Concealed) and not is_secret(key)
    if not is_public or len(value) > 120 or mentions_secret(value):
        return "put the whole value in single quotes, and double any ' inside it"
    if "\\" in value or '"' in value:
        return f"write  {key}: '" + value.replace("'", "''") + "'"
    return f'write  {key}: "{value}"'


def odd_space(character: str) -> Trap:
    name = unicodedata.name(character, "invisible character").lower()
    return Trap(
        f"there is a {name} (U+{ord(character):04X}) here, as text copied from a document has",
        "delete it, and type an ordinary space if one is needed",
    )


def curly_quotes() -> Trap:
    return Trap("curly quotes are not quotes to YAML", "type straight ones: \" or '")


def pasted_text(key: str | None, text: str) -> Trap | None:
    """For an unquoted key or value."""
    if (
        len(text) > 1
        and text[0] in CURLY_QUOTES
        and (key not in _FREE_TEXT or text[-1] in CURLY_QUOTES)
    ):
        return curly_quotes()
    found = _ODD_SPACE.search(text)
    return odd_space(found[0]) if found and key not in _FREE_TEXT else None


def retyped(key: str) -> str:
    return _ODD_SPACE.sub("", key).strip(CURLY_QUOTES).partition(":")[0]


def cut_by_comment(key: str | None, value: str, rest_of_row: str) -> Trap | None:
    """`Pump #2` is read as `Pump`. A comment with a space after its # is taken at its word."""
    rest = rest_of_row.rstrip()
    is_wildcard = rest == " #" and value.endswith("/")
    if not is_wildcard and not re.match(r" #[^\s#]", rest):
        return None
    is_numbering = rest[2:3].isdigit() and parse_number(value) is None
    meant = value + ("#" if is_wildcard else rest)
    return Trap(
        "a space and # start a comment, so the value ends there",
        f"{quoting_hint(key, meant)}; if it is a comment, put a space after the #",
        is_note=not (is_wildcard or is_numbering or is_secret(key or "")),
    )


def continued(key: str | None, later_rows: list[str]) -> Trap | None:
    """For an unquoted value that runs over several lines."""
    is_structure = any(map(_LOOKS_LIKE_STRUCTURE.match, later_rows))
    if key == "description" and not is_structure:
        return None
    return Trap(
        "the next line is read as a part of this value",
        "check its indentation and the space after : and -; if it is one text, put it in quotes",
        is_note=not is_structure,
    )


def swallowed_backslash(key: str | None, value: str, source: str) -> Trap | None:
    """For a value in double quotes, where the `\\b` of an expression becomes a backspace."""
    if re.search("[\ud800-\udfff]", value):
        return Trap("a \\u escape here is only half of a character", "type the character itself")
    is_name = key is not None and (key == "address" or key.endswith(("_file", "_dir")))
    suspects = "0abefvNLP" + ("nrt" if is_name or is_secret(key or "") else "")
    if not any(letter in suspects for letter in _ESCAPE.findall(source)):
        return None
    return Trap(
        "in double quotes, a backslash and a letter turn into a control character",
        f"{quoting_hint(key, source[1:-1])}; if you do mean one, write it like \\x08",
    )


def missing_value_hint(key: str | None, written: str, rest_of_row: str) -> str:
    rest = rest_of_row.strip()
    if written:
        return f"for the default, remove the key; for the text, {quoting_hint(key, written)}"
    if rest.startswith("#"):
        meant = re.split(r"[\s,}]", rest)[0]
        advice = 'write  - "#"' if key is None and meant == "#" else quoting_hint(key, meant)
        return f"an unquoted # starts a comment: {advice}"
    return 'give it one or remove it; empty text is "", and what belongs to it must be indented'
