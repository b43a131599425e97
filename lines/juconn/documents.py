"""A payload as a tree of elements, read from and written to TiXML or JSON. No I/O.

TiXML holds a value in the attribute `_`. Its JSON form marks an attribute with a leading dash.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import orjson
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from kom.errors import KomError
from kom.values import to_text

LARGEST_PAYLOAD, DEEPEST, MOST_ELEMENTS = 4 * 2**20, 32, 50_000
DECLARATION = '<?xml version="1.0" encoding="UTF-8" ?>'

_DECLARED = re.compile(r"<\?xml[^<>]{0,200}\?>")
_LATIN = re.compile(rb"<\?xml[^<>]{0,100}encoding=.(?:iso-8859-1|windows-1252)", re.IGNORECASE)
_NEEDS_ESCAPE = re.compile("[^ !#-%'-;=?-~]")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}


class BadDocument(KomError):
    """Its text never quotes the document, which may hold a password."""


def node(tag: str, *children: Element, **attributes: object) -> Element:
    element = Element(tag, {key: to_text(value) for key, value in attributes.items()})
    element.extend(children)
    return element


def leaf(tag: str, value: object, **attributes: object) -> Element:
    return node(tag, _=value, **attributes)


def child(parent: Element, *tags: str) -> Element | None:
    """Without regard to case: the manual itself has both RTSendTime1 and RTsendTime1."""
    wanted = [tag.lower() for tag in tags]
    return next((each for each in parent if each.tag.lower() in wanted), None)


def value_of(parent: Element, tag: str) -> str | None:
    element = child(parent, tag)
    return None if element is None else element.get("_", (element.text or "").strip())


def xml_name(text: str) -> str:
    """A name has no escapes, so what it cannot hold becomes an underscore."""
    name = re.sub(r"[^\w.-]", "_", text, flags=re.ASCII)
    return name if re.match("[A-Za-z_]", name) else f"_{name}"


def read(payload: bytes) -> Element:
    """Either format, as the children of a root. Raises BadDocument."""
    if len(payload) > LARGEST_PAYLOAD:
        raise BadDocument(f"it is larger than {LARGEST_PAYLOAD} bytes")
    text = _decoded(payload).strip()
    if text.lstrip("{[ \t\r\n").startswith("<"):
        return read_tixml(text)
    if sum(map(text.count, ",[{")) > 10 * MOST_ELEMENTS:
        raise BadDocument(f"it has more than {MOST_ELEMENTS} elements")
    try:
        document = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise BadDocument(f"it is neither TiXML nor JSON (line {error.lineno})") from None
    if not isinstance(document, dict):
        raise BadDocument("its JSON is not an object")
    return _from_json("root", document, DEEPEST, iter(range(MOST_ELEMENTS)))


def _decoded(payload: bytes) -> str:
    is_wide = payload[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return payload.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:
        if _LATIN.search(payload[:500]):
            return payload.decode("cp1252", errors="replace")
        raise BadDocument("it is not UTF-8") from None


def read_tixml(text: str) -> Element:
    """A fragment with no root. Braces or brackets around it end up as text, which is ignored."""
    fragment = _DECLARED.sub("", _without_comments(text))
    if "<!DOCTYPE" in fragment or "<!ENTITY" in fragment:
        raise BadDocument("it has a DOCTYPE or an entity declaration, which are not allowed")
    if fragment.count("<") > 2 * MOST_ELEMENTS:
        raise BadDocument(f"it has more than {MOST_ELEMENTS} elements")
    try:
        root: Element = fromstring(f"<root>{fragment}</root>", forbid_dtd=True)
    except (ParseError, DefusedXmlException, UnicodeError) as error:
        raise BadDocument(f"its XML is malformed: {error}") from None
    if sum(1 for _ in root.iter()) > 1 + MOST_ELEMENTS:
        raise BadDocument(f"it has more than {MOST_ELEMENTS} elements")
    level = [root]
    for _ in range(DEEPEST + 1):
        level = [inner for element in level for inner in element]
    if level:
        raise BadDocument(f"it is nested deeper than {DEEPEST} levels")
    return root


def _without_comments(text: str) -> str:
    """The manual's own comments hold dashes, which XML forbids. Line numbers stay."""
    kept: list[str] = []
    position = 0
    while (start := text.find("<!--", position)) >= 0 and (end := text.find("-->", start + 4)) >= 0:
        kept += text[position:start], "\n" * text.count("\n", start, end)
        position = end + 3
    return "".join(kept) + text[position:]


def _from_json(tag: str, value: Any, depth: int, budget: Iterator[int]) -> Element:
    if depth < 0:
        raise BadDocument(f"it is nested deeper than {DEEPEST} levels")
    if next(budget, None) is None:
        raise BadDocument(f"it has more than {MOST_ELEMENTS} elements")
    element = Element(tag)
    if not isinstance(value, dict):
        value = {"_": value}
    for key, item in value.items():
        if key == "_" or key.startswith("-"):
            if item is not None:
                element.set(key.removeprefix("-"), to_text(item))
        else:
            items = item if isinstance(item, list) else [item]
            element.extend([_from_json(key, each, depth - 1, budget) for each in items])
    return element


def to_tixml(elements: Iterable[Element]) -> str:
    """All ASCII: the manual wants other characters as entities."""
    parts = []
    for element in elements:
        pairs = "".join(f' {xml_name(key)}="{_escaped(text)}"' for key, text in element.items())
        inner, name = _escaped(element.text or "") + to_tixml(element), xml_name(element.tag)
        parts.append(f"<{name}{pairs}>{inner}</{name}>" if inner else f"<{name}{pairs}/>")
    return "".join(parts)


def _escaped(text: str) -> str:
    return _NEEDS_ESCAPE.sub(
        lambda found: _ENTITIES.get(found[0]) or f"&#x{ord(found[0]):x};",
        _NOT_IN_XML.sub("\ufffd", text),
    )


def to_json(elements: Iterable[Element]) -> dict[str, Any]:
    grouped: dict[str, list[Any]] = {}
    for element in elements:
        content = {f"-{key}": text for key, text in element.items()} | to_json(element)
        grouped.setdefault(element.tag, []).append(content or None)
    return {tag: items[0] if len(items) == 1 else items for tag, items in grouped.items()}
