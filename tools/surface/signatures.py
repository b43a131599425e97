"""Signatures as text, and whether every call that suited one suits another."""

import ast
import inspect
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

_OPAQUE = "..."


class _Parameter(NamedTuple):
    position: int | None
    default: str | None
    takes_keyword: bool


class _Shown(str):
    __slots__ = ()
    __repr__ = str.__str__


def literal(value: object) -> str | None:
    if isinstance(value, Enum):
        return literal(value.value)
    if isinstance(value, tuple):
        return None if None in map(literal, value) else repr(tuple(value))
    return repr(value) if value is None or isinstance(value, str | bytes | int | float) else None


def signature(function: Any, *, skip_first: bool = False) -> str:
    parameters = [
        each.replace(
            annotation=each.empty,
            default=each.empty
            if each.default is each.empty
            else _Shown(literal(each.default) or _OPAQUE),
        )
        for each in list(inspect.signature(function).parameters.values())[skip_first:]
    ]
    prefix = "async " if inspect.iscoroutinefunction(function) else ""
    return f"{prefix}{inspect.Signature(parameters)}"


def is_signature(text: object) -> bool:
    return isinstance(text, str) and re.match(r"(async )?\(", text) is not None


def breaks(old: str, new: str) -> Iterator[str]:
    if old.startswith("async") != new.startswith("async"):
        yield "is no coroutine" if old.startswith("async") else "has become a coroutine"
    before, after = _parameters(old), _parameters(new)
    for name, was in before.items():
        if (now := after.get(name)) is None:
            yield f"has lost the parameter {name}"
        elif was.position not in (None, now.position) or was.takes_keyword > now.takes_keyword:
            yield f"has moved the parameter {name}"
        elif was.default is not None and now.default is None:
            yield f"requires the parameter {name}"
        elif was.default not in (None, _OPAQUE, now.default):
            yield f"has changed the default of {name} from {was.default} to {now.default}"
    for name, now in after.items():
        if name not in before and now.default is None:
            yield f"requires the new parameter {name}"


def _parameters(text: str) -> dict[str, _Parameter]:
    function = ast.parse(f"def f{text.removeprefix('async ')}: ...").body[0]
    assert isinstance(function, ast.FunctionDef)
    given, found = function.args, {}
    positional = [*given.posonlyargs, *given.args]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults]
    for position, (each, default) in enumerate(zip(positional, defaults, strict=True)):
        found[each.arg] = _Parameter(position, _text(default), each in given.args)
    for each, default in zip(given.kwonlyargs, given.kw_defaults, strict=True):
        found[each.arg] = _Parameter(None, _text(default), True)
    for stars, rest in (("*", given.vararg), ("**", given.kwarg)):
        if rest is not None:
            found[stars] = _Parameter(None, _OPAQUE, False)
    return found


def _text(default: ast.expr | None) -> str | None:
    return None if default is None else ast.unparse(default)
