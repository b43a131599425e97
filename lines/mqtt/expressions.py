"""Matching a topic against many regular expressions, at a cost that none of them can blow up."""

import re
import signal
import threading
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

CPU_BUDGET = 0.05
"""Seconds that one expression may spend on one topic."""
STRIKES, SUSPENSION = 3, 60.0
"""After so many overruns an expression is not tried on new topics for so many seconds."""

_SPECIAL = re.compile(r"[\\.^$*+?{}\[\]|()]")
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|\{[0-9,]*\}|.", re.DOTALL)
_UNKNOWN = "\0"  # stands for anything that is no certain character; no topic holds it
_Clue = tuple[str, str]


def is_literal(address: str) -> bool:
    return _SPECIAL.search(address) is None


def escaped(topic: str) -> str:
    """An address that matches this topic alone."""
    return _SPECIAL.sub(r"\\\g<0>", topic)


def compile_expression(address: str) -> re.Pattern[str] | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            return re.compile(address, re.DOTALL)
    except (re.error, OverflowError, RecursionError, ValueError):
        return None


@dataclass(slots=True)
class _Expression:
    address: str
    pattern: re.Pattern[str] | None = None
    compiled: bool = False
    strikes: int = 0
    suspended_until: float = 0.0


class ExpressionIndex:
    """Files each expression under its rarest clue: a start, end or level that a match must have.

    So a topic meets only the few expressions that can match it, however many there are.
    """

    def __init__(self, addresses: Iterable[str], on_overrun: Callable[[str], None]) -> None:
        self._on_overrun = on_overrun
        clues = {address: _clues(address) for address in addresses}
        frequency = Counter(clue for found in clues.values() for clue in found)
        self._by_clue: dict[_Clue, list[_Expression]] = defaultdict(list)
        for address, found in clues.items():
            self._by_clue[min(found, key=frequency.__getitem__)].append(_Expression(address))
        self._starts = {len(text) for kind, text in self._by_clue if kind == "start"}
        self._ends = {len(text) for kind, text in self._by_clue if kind == "end"}

    def first_match(self, topic: str) -> tuple[str | None, bool]:
        """The highest address that matches, and whether the answer will always be the same."""
        clues = {("level", level) for level in topic.split("/")}
        clues.update(("start", topic[:length]) for length in self._starts)
        clues.update(("end", topic[-length:]) for length in self._ends)
        candidates = [each for clue in clues for each in self._by_clue.get(clue, ())]
        is_final = True
        for expression in sorted(candidates, key=lambda each: each.address, reverse=True):
            if expression.suspended_until > time.monotonic():
                is_final = False
            elif self._matches(expression, topic):
                return expression.address, is_final
        return None, is_final

    def _matches(self, expression: _Expression, topic: str) -> bool:
        if not expression.compiled:
            expression.pattern, expression.compiled = compile_expression(expression.address), True
        if expression.pattern is None:
            return False
        try:
            return _match_within_budget(expression.pattern, topic)
        except _Overrun:
            expression.strikes += 1
            if expression.strikes >= STRIKES:
                expression.suspended_until = time.monotonic() + SUSPENSION
            self._on_overrun(expression.address)
            return False


def _clues(address: str) -> list[_Clue]:
    outline = _outline(address)
    start, end = outline.split(_UNKNOWN)[0], outline.split(_UNKNOWN)[-1]
    levels = [level for level in outline.split("/") if _UNKNOWN not in level]
    clues = [("level", level) for level in levels]
    clues += [(kind, text) for kind, text in (("start", start), ("end", end)) if text]
    return clues or [("start", "")]


def _outline(address: str) -> str:
    """The characters that every match has, with _UNKNOWN for the stretches between them."""
    # Flags, comments and escapes of several characters change how the rest reads.
    if re.search(r"\(\?[^:=!<P]|\\[0-9xuUN]", address):
        return _UNKNOWN
    outline: list[str] = []
    depth = 0
    for token in _TOKEN.findall(address.removeprefix("^")):
        depth += (token == "(") - (token == ")")
        if token == "|" and depth == 0:
            return _UNKNOWN
        if token[0] in "*+?{" and outline:
            outline[-1] = _UNKNOWN
        is_escaped = token[0] == "\\" and len(token) == 2 and not token[1].isalnum()
        outline.append(token[-1] if depth == 0 and (is_escaped or is_literal(token)) else _UNKNOWN)
    return "".join(outline)


class _Overrun(Exception):
    pass


_matching = False


def _interrupt(*_: object) -> None:
    if _matching:
        raise _Overrun


def _match_within_budget(pattern: re.Pattern[str], topic: str) -> bool:
    """`re` has no timeout, but it does look for signals. Only the main thread gets them."""
    global _matching
    if threading.current_thread() is not threading.main_thread():
        return pattern.fullmatch(topic) is not None
    signal.signal(signal.SIGVTALRM, _interrupt)
    try:
        _matching = True
        signal.setitimer(signal.ITIMER_VIRTUAL, CPU_BUDGET)
        return pattern.fullmatch(topic) is not None
    finally:
        _matching = False
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
