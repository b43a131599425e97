"""Explaining why text is not YAML, in terms of what to type instead.

The parsers say where they gave up, often lines after the mistake, and in words that differ
between them and may quote a password. So the suspect lines are examined afresh.
"""

import re
from collections.abc import Iterator

from kom.config.problems import Place, Problem
from kom.config.secrecy import mentions_secret
from kom.config.yaml_traps import (
    CURLY_QUOTES,
    ODD_SPACES,
    Trap,
    curly_quotes,
    odd_space,
    quoting_hint,
)

_MOST_ROWS = 40
_LONGEST_ROW = 2000
# YAML forbids most of these, and counts the rest as line ends where no editor does.
_FORBIDDEN = "\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff"
_UNREADABLE = re.compile(f"[{_FORBIDDEN}]")
_ODD_LAYOUT = re.compile(rf"^ *(?:- *|[\w-]+:)?([{ODD_SPACES}])")
_QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^']|'')*'(?!')"""
_QUOTED_TOKEN = re.compile(rf"(?<![^\s,\[{{:])(?:{_QUOTED})")
_BLOCK_ENTRY = re.compile(rf""" *((?:- +)*)(?:({_QUOTED}|[^\s'"{{\[#][^#]*?) *:(?:\s+|$))?(.*)""")
_FLOW_KEY = re.compile(r"[{,] *([\w.-]+): +")
_KNOWN_ESCAPE = re.compile(r'\\(?:[0abtnvfre "/\\N_LP]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|$)')
_INDENT_HINT = "keys of one section start in the same column, and its content further right"


def unreadable_rows(file: str, text: str, rows: list[str]) -> Iterator[Problem]:
    """Invisible characters that would make nonsense of everything after them."""
    if not re.search(f"[{_FORBIDDEN}{ODD_SPACES}]", text):
        return
    for number, row in enumerate(rows, 1):
        if found := _UNREADABLE.search(row):
            message = f"there is an invisible control character (U+{ord(found[0]):04X}) here"
            yield Problem(file, number, message, "delete it; the file must be plain text")
        elif found := _ODD_LAYOUT.match(row):
            yield Problem(file, number, *odd_space(found[1])[:2])


def unquoted(row: str) -> str:
    """The row with the inside of every quoted text blanked out."""
    return _QUOTED_TOKEN.sub(lambda text: '"' + "x" * (len(text[0]) - 2) + '"', row)


def explain(rows: list[str], first_suspect: int, stop: Place, bracket: int | None) -> Problem:
    """The parser stopped at `stop`, perhaps inside a bracket opened on the line `bracket`."""
    last = min(stop.line, len(rows))
    suspects = range(min(first_suspect, last), last + 1)
    for number in (*suspects[:_MOST_ROWS], *suspects[_MOST_ROWS:][-_MOST_ROWS:]):
        row = rows[number - 1][:_LONGEST_ROW]
        if trap := _examine(row, in_brackets=bracket is not None and number > bracket):
            return Problem(stop.file, number, trap.message, trap.hint)
    if bracket is not None:
        message = "a { or [ on this line is not closed, or a comma is missing inside it"
        return Problem(stop.file, bracket, message, "put text that holds , : [ ] { } # ? in quotes")
    if "\t" in rows[last - 1]:
        return Problem(stop.file, last, "there is a tab on this line", "replace it with spaces")
    return Problem(stop.file, last, "the indentation does not fit the lines above", _INDENT_HINT)


def _examine(row: str, *, in_brackets: bool) -> Trap | None:
    if re.match(r" *\t", row) and not in_brackets:
        return Trap("this line is indented with a tab", "indent with spaces only")
    if row.startswith("```"):
        return Trap("``` is Markdown, not YAML", "delete this line and the one that closes it")
    entry = _BLOCK_ENTRY.match(row)
    if entry is None or row.lstrip()[:1] in ("", "#") or row.startswith(("---", "...")):
        return None
    if in_brackets:
        return _examine_flow("," + row)
    dashes, key, value = entry[1], entry[2], entry[3].rstrip()
    if key is not None and key[0] in "*@%`":
        return Trap("a name that starts with one of * @ % ` needs quotes", "put it in quotes")
    if value[:1] in ("{", "["):
        return _examine_brackets(key, value)
    if key is None and not dashes and value[:1] not in ("'", '"'):
        return _examine_keyless(value)
    return _examine_value(key, value)


def _examine_keyless(text: str) -> Trap:
    if found := re.match(r"([\w-]+):\S", text):
        return Trap("a space is missing after the colon", f"write  {found[1]}: ...")
    if re.match(r"[^#]* #.*:", text):
        return Trap("a space and # start a comment, even in a name", "put the name in quotes")
    return Trap("this line is not of the form  key: value", "put a colon and a space after the key")


def _examine_value(key: str | None, value: str) -> Trap | None:
    if value[:1] in ("'", '"'):
        return _examine_quoted(key, value)
    bare = re.split(r"(?:^|\s)#", value)[0].rstrip()
    if re.match(r"[@%`,\]}]|[-?:](?:\s|$)|[*&](?![\w-]+(?:\s|$))|[|>](?![-+0-9]*$)|!", bare):
        message = "a value that starts with one of * & ! @ % | > - ` needs quotes"
        return Trap(message, quoting_hint(key, bare))
    if re.search(r":(?:\s|$)", bare) and bare[0] not in "&":
        return Trap("a value that holds a colon and a space needs quotes", quoting_hint(key, bare))
    return None


def _examine_quoted(key: str | None, value: str) -> Trap | None:
    text = re.match(_QUOTED, value)
    if text is None:
        if any(quote in value for quote in CURLY_QUOTES):
            return curly_quotes()
        hint = "end the value with the same quote; text that ends in \\ needs single quotes"
        return Trap("a quote on this line is not closed", hint)
    if value[0] == '"' and "\\" in _KNOWN_ESCAPE.sub("", text[0]):
        message = "in double quotes a backslash starts an escape, so this needs single quotes"
        return Trap(message, quoting_hint(key, text[0][1:-1]))
    if not re.match(r"\s*(?:$|#|:\s)", value[text.end() :]):
        inside = value[1:-1] if value[-1] == value[0] else value
        return Trap("there is more text after the closing quote", quoting_hint(key, inside))
    return None


def _examine_brackets(key: str | None, value: str) -> Trap | None:
    masked = unquoted(value)
    if re.search(r"[\[,]\s*#\s*(?:[,\]]|$)", masked):
        return Trap("an unquoted # starts a comment", 'write it as "#"')
    if trap := _examine_flow(value, is_secret=mentions_secret(f"{key}:")):
        return trap
    bare = re.split(r"\s#", masked)[0].rstrip()
    end = _closing_bracket(bare)
    if end is not None and bare[end + 1 :].strip("]} "):
        message = "a value that starts with { or [ needs quotes"
        return Trap(message, quoting_hint(key, value[: len(bare)]))
    if end is not None and end + 1 < len(bare):
        return Trap("there is one closing bracket too many", "remove it")
    if value[0] == "[" and "${" in bare:
        return Trap("inside [ ], a variable needs quotes", 'write it like ["${NAME}"]')
    if value[0] == "[" and "\\" in _KNOWN_ESCAPE.sub("", value) and '"' in value:
        return Trap("in double quotes a backslash starts an escape", "use single quotes")
    return None


def _examine_flow(text: str, *, is_secret: bool = False) -> Trap | None:
    masked = unquoted(text)
    keys = list(_FLOW_KEY.finditer(masked))
    for found, following in zip(keys, [*keys[1:], None], strict=False):
        shape = masked[found.end() : following.start() if following else None]
        end = _closing_bracket("{" + shape)
        shape = shape[: None if end is None else end - 1].rstrip(", ")
        if end is None and following is None:
            shape = re.split(r"\s#\s", shape)[0].rstrip(", ")
        value = text[found.end() :][: len(shape)]
        is_secret = is_secret or mentions_secret(found[0])
        if trap := _examine_flow_value(None if is_secret else found[1], value, shape):
            return trap
    return None


def _examine_flow_value(key: str | None, value: str, shape: str) -> Trap | None:
    if re.match(r'(?:"x*"|[^\s"]+)\s+[\w-]+: ', shape) and shape[0] not in "{[#":
        hint = "put a comma between settings; text that holds a colon and a space needs quotes"
        return Trap("a comma is missing inside { }", hint)
    if value[:1] in ("'", '"'):
        return _examine_quoted(
            key, value[: shape.index(",")] if re.match('"x*" *,', shape) else value
        )
    if value[:1] in ("{", "[") and _closing_bracket(shape) in (None, len(shape) - 1):
        return None
    if re.search(r"(?:^|\s)#", value):
        return Trap("an unquoted # starts a comment", quoting_hint(key, value))
    if "${" in value:
        return Trap("inside { }, a variable needs quotes", quoting_hint(key, value))
    if re.search(r"[\[\]{}?]", value):
        message = "inside { }, a value that holds brackets or ? needs quotes"
        return Trap(message, quoting_hint(key, value))
    return _examine_value(key, value)


def _closing_bracket(text: str) -> int | None:
    """The index of the bracket that closes the one with which the text starts."""
    depth = 0
    for found in re.finditer(r"[\[\]{}]", text):
        depth += 1 if found[0] in "[{" else -1
        if depth == 0:
            return found.start()
    return None
