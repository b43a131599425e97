"""YAML's event stream turned into a tree in which every scalar is still text."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import yaml

from kom.config import yaml_traps as traps
from kom.config.environment import SubstitutionError, substitute
from kom.config.problems import ConfigError, Place, Report, refusal
from kom.config.secrecy import Concealed, is_secret, shown_key
from kom.config.tree import BROKEN, Gap, Items, Section
from kom.config.yaml_syntax import explain, unquoted, unreadable_rows

MAX_DEPTH = 32
MAX_VALUES = 5_000_000
"""An alias counts for all that it stands for."""

_OPENING_KEYS = ("type", "address", "template", "protocol")
_TOO_DEEP = f"this is nested deeper than the limit of {MAX_DEPTH} levels"

PARSER: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_yaml(text: str, file: str, environ: Mapping[str, str], report: Report) -> Any:
    """Raises ConfigError when the structure is beyond reading; lesser mistakes go to `report`."""
    rows = text.split("\n")
    if problems := list(unreadable_rows(file, text, rows)):
        raise ConfigError(problems)
    return _Reader(text, rows, file, environ, report).read()


class _Anchor(NamedTuple):
    value: Any
    size: int
    height: int


class _Reader:
    def __init__(
        self, text: str, rows: list[str], file: str, environ: Mapping[str, str], report: Report
    ) -> None:
        self._parser = PARSER(text)
        self._rows = rows
        self._file = file
        self._environ = environ
        self._report = report
        self._anchors: dict[str, _Anchor] = {}
        self._idle_anchors: dict[str, tuple[Place, str | None]] = {}
        self._texts: dict[str, str] = {}
        self._size = 0
        self._deepest = 0
        self._latest: Any = None
        self._bracket: int | None = None
        """The line of the innermost open { or [."""

    def read(self) -> Any:
        try:
            return self._document()
        except yaml.MarkedYAMLError as error:
            stop = self._place(error.problem_mark)
            if "nesting" in (error.problem or ""):  # libyaml looks ahead, and has its own limit
                raise refusal(stop, _TOO_DEEP) from None
        except (ValueError, OverflowError):  # the Python parser, given an escape like \UFFFFFFFF
            stop = Place(self._file, self._parser.line + 1)
        first = self._bracket or (self._latest.start_mark.line + 1 if self._latest else 1)
        problem = explain(self._rows, first, stop, self._bracket)
        # What was read from the faulty line on may be wrong for the same cause.
        earlier = [found for found in self._report.errors if found.line < min(first, problem.line)]
        raise ConfigError([*earlier, problem])

    def _document(self) -> Any:
        self._next()
        root: Any = None
        while not isinstance(start := self._next(), yaml.StreamEndEvent):
            event = self._next()
            if not _is_empty(event):
                if root is not None:
                    message = "a second YAML document starts here, and a file holds only one"
                    raise refusal(self._place(start.start_mark), message, "remove the --- line")
                root = self._value(event, None, self._place(event.start_mark), 0)
            self._next()
        for place, key in self._idle_anchors.values():
            message = "& starts an anchor that nothing uses, and is left out of the value"
            hint = traps.quoting_hint(None, "")
            self._report.add(place, message, hint, is_note=not is_secret(key or ""))
        return root

    def _next(self) -> Any:
        self._latest = event = self._parser.get_event()
        return event

    def _place(self, mark: Any) -> Place:
        return Place(self._file, mark.line + 1, mark.column)

    def _rest_of_row(self, mark: Any) -> str:
        row = self._rows[mark.line] if mark.line < len(self._rows) else ""
        return row[mark.column : mark.column + 200]

    def _value(self, event: Any, key: str | None, place: Place, depth: int) -> Any:
        kind = type(event)
        if kind is yaml.AliasEvent:
            return self._alias(event, key, place, depth)
        size, deepest = self._size, self._deepest
        self._deepest = depth
        self._grow(1, depth, place)
        if kind is yaml.ScalarEvent:
            value = self._scalar(event, key, place)
        else:
            outer = self._bracket
            if event.flow_style:
                self._bracket = event.start_mark.line + 1
            if kind is yaml.MappingStartEvent:
                value = self._section(key, place, depth + 1)
            else:
                value = self._items(key, depth + 1)
            self._bracket = outer
        if event.tag is not None:
            message = "! starts a YAML tag, and tags are not supported"
            value = self._broken(place, message, "remove the tag; if it is text, put it in quotes")
        if event.anchor is not None:
            self._anchors[event.anchor] = _Anchor(value, self._size - size, self._deepest - depth)
            if isinstance(value, str):
                self._idle_anchors[event.anchor] = place, key
        if deepest > self._deepest:
            self._deepest = deepest
        return value

    def _grow(self, size: int, depth: int, place: Place) -> None:
        self._size += size
        if self._size > MAX_VALUES:
            raise refusal(place, f"with its aliases, the file holds over {MAX_VALUES:,} values")
        if depth > MAX_DEPTH:
            raise refusal(place, _TOO_DEEP)

    def _alias(self, event: Any, key: str | None, place: Place, depth: int) -> Any:
        anchor = self._anchors.get(event.anchor)
        if anchor is None:
            hint = f"if it is text, {traps.quoting_hint(key, '*' + event.anchor)}"
            return self._broken(place, "* starts an alias, but no such anchor ends above it", hint)
        self._idle_anchors.pop(event.anchor, None)
        self._deepest = max(self._deepest, depth + anchor.height)
        self._grow(anchor.size, depth + anchor.height, place)
        return anchor.value

    def _broken(self, place: Place, message: str, hint: str | None) -> Gap:
        self._report.add(place, message, hint)
        return BROKEN

    def _scalar(self, event: Any, key: str | None, place: Place) -> Any:
        text: str = event.value
        if not event.style and (not text or text in traps.NULLS):
            if event.anchor is not None and not text:
                return Gap(f"& starts an anchor: {traps.quoting_hint(key, '&' + event.anchor)}")
            return Gap(traps.missing_value_hint(key, text, self._rest_of_row(event.end_mark)))
        if trap := self._trap_in(event, key):
            self._report.add(place, trap.message, trap.hint, is_note=trap.is_note)
            if not trap.is_note:
                return BROKEN
        if "${" not in text:
            return self._texts.setdefault(text, text)
        try:
            return substitute(text, self._environ)
        except SubstitutionError as error:
            return self._broken(place, error.message, error.hint)

    def _trap_in(self, event: Any, key: str | None) -> traps.Trap | None:
        text, start, end = event.value, event.start_mark, event.end_mark
        if event.style:
            if event.style != '"' or text.isprintable():
                return None
            rows = self._rows[start.line : end.line]
            source = "\n".join([*rows, self._rows[end.line][: end.column]])[start.column :]
            return traps.swallowed_backslash(key, text, source)
        if not text.isascii() and (trap := traps.pasted_text(key, text)):
            return trap
        if start.line != end.line and " " in text:
            return traps.continued(key, self._rows[start.line + 1 : end.line + 1])
        if self._rows[end.line].startswith(" #", end.column):
            return traps.cut_by_comment(key, text, self._rest_of_row(end))
        return None

    def _items(self, key: str | None, depth: int) -> Items:
        items = Items()
        opening = self._latest
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            where = self._place(event.start_mark)
            if key == "invalid_values" and getattr(event, "value", None) in traps.NULLS:
                # JSON's null never makes a valid value, so the text covers both readings.
                items.put(event.value, where)
            else:
                items.put(self._value(event, None, where, depth), where)
        if opening.flow_style:
            for index in range(opening.start_mark.line, self._latest.start_mark.line):
                if re.search(r"^\s*#,|[\[,]\s*#(?:,|\s*$)", unquoted(self._rows[index][:2000])):
                    where = Place(self._file, index + 1)
                    message = "an unquoted # starts a comment"
                    items.put(self._broken(where, message, 'write it as "#"'), where)
        return items

    def _section(self, parent: str | None, place: Place, depth: int) -> Any:
        section = Section(place)
        in_flow = self._latest.flow_style
        conceal = False
        merges: Any = None
        previous: str | None = None
        is_text = False
        while type(name := self._next()) is not yaml.MappingEndEvent:
            mark = name.start_mark
            where = self._place(mark)
            if in_flow and previous is None and getattr(name, "value", "") not in _OPENING_KEYS:
                conceal = conceal or is_secret(parent or "")  # a password that starts with {
            key = self._key(name, where, depth, conceal)
            event = self._next()
            if key is None:
                self._value(event, None, where, depth)
                is_text = True
                continue
            if type(event) is yaml.ScalarEvent:
                if in_flow and _is_empty(event) and not self._has_colon(name):
                    is_text |= not self._lone_word(section, key, previous, where)
                    conceal = conceal or is_secret(key)
                    continue
                if mark.line + 1 == place.line and in_flow:
                    where = place
            value = self._value(event, key, where, depth)
            if type(value) is Gap and _is_empty(event) and event.anchor is None:
                # The parsers disagree on where an empty value is, but not on where its key ends.
                rest = self._rest_of_row(name.end_mark).lstrip(" :")
                value = Gap(traps.missing_value_hint(key, "", rest))
            if key in section or (key == "<<" and merges is not None):
                first = section.place_of(key) if key in section else merges[1]
                message = f"duplicate key {shown_key(key)}, on lines {first.line} and {where.line}"
                hint = "write  <<: [*one, *other]" if key == "<<" else "remove or rename one"
                self._report.add(where, message, hint)
            elif key == "<<" and not name.style:
                merges = value, where
            else:
                section.put(key, value, where)
            previous = key
            if in_flow and not getattr(event, "style", True) and is_secret(key):
                conceal = True
        if is_text:
            return BROKEN
        return section if merges is None else self._merged(section, *merges)

    def _key(self, event: Any, place: Place, depth: int, conceal: bool) -> str | None:
        if type(event) is not yaml.ScalarEvent or event.tag is not None:
            if self._value(event, None, place, depth) is not BROKEN:
                message = "a key must be plain text"
                self._broken(place, message, "text that starts with { [ or * needs quotes")
            return None
        key: str = event.value
        if not key.isascii() and not event.style and (trap := traps.pasted_text(None, key)):
            self._broken(place, trap.message, trap.hint)
            key = traps.retyped(key)
        return Concealed(key) if conceal else self._texts.setdefault(key, key)

    def _has_colon(self, name: Any) -> bool:
        return self._rest_of_row(name.end_mark).lstrip().startswith(":")

    def _lone_word(self, section: Section, word: str, previous: str | None, place: Place) -> bool:
        """Report a word inside { } that no colon follows. Returns whether the rest is usable."""
        pair = None if isinstance(word, Concealed) else re.match(r"(\w+):", word)
        if pair:
            hint = f"write  {pair[1]}: ..."
            section.put(
                pair[1], self._broken(place, "a space is missing after a colon", hint), place
            )
            return True
        if previous is None or not isinstance(before := section.get(previous), str | Gap):
            message = "{ starts a section, in which every key needs a colon and a value"
            self._broken(place, message, "if this is text, put all of it in single quotes")
        elif isinstance(before, str):
            if isinstance(word, Concealed) or type(before) is not str:
                hint = traps.quoting_hint(None, "")
            elif re.fullmatch(r"[+-]?[0-9]+,[0-9]+", f"{before},{word}"):
                hint = f"a decimal number takes a point: {previous}: {before}.{word}"
            else:
                hint = traps.quoting_hint(previous, f"{before}, {word}")
            section[previous] = self._broken(place, "inside { }, a comma ends the value", hint)
        return previous in section

    def _merged(self, section: Section, sources: Any, place: Place) -> Any:
        for source in sources if isinstance(sources, Items) else [sources]:
            if source is BROKEN:
                return BROKEN
            if not isinstance(source, Section):
                return self._broken(place, "<< merges sections only", "write  <<: *anchor")
            section = section.over(source)
        return section


def _is_empty(event: Any) -> bool:
    return type(event) is yaml.ScalarEvent and not (event.value or event.style or event.tag)
