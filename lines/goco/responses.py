"""Writing the answer. No I/O."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from typing import NamedTuple

from kom import times
from kom.errors import BadValue
from kom.values import quoted
from lines.goco.requests import CHANNELS, Code

RESET = "Reset"
LONGEST_SMS, MOST_SMS = 160, 10
_SEPARATOR = "...."
_FRAMING = (";", _SEPARATOR, "EOF", "BOF")

Limits = tuple[int, int, int]
"""Hysteresis, upper and lower threshold."""


class Sms(NamedTuple):
    number: str
    text: str


def check_number(number: str) -> None:
    if not re.fullmatch(r"\+?[0-9]{3,20}", number):
        raise BadValue(f"{quoted(number)} is not a telephone number such as +4917212345678")


def make_sms(number: str, text: str) -> Sms:
    """The protocol has no escapes, so what would break its framing is refused, never altered."""
    check_number(number)
    if not 0 < len(text) <= LONGEST_SMS:
        raise BadValue(f"an SMS has 1 to {LONGEST_SMS} characters, and this has {len(text)}")
    if found := re.search("[^ -~]", text):
        raise BadValue(f"an SMS takes printable ASCII only, not {quoted(found[0])}")
    for mark in _FRAMING:
        if mark in text:
            raise BadValue(f"an SMS cannot hold {mark!r}, which frames the protocol's answer")
    return Sms(number, text)


def block(letter: str, items: Iterable[object]) -> str:
    return "".join(f"{item};" for item in (letter, *items))


def threshold_block(letter: str, limits: Mapping[tuple[int, int], Limits]) -> str:
    """Every input from module 1 to the last that is named. Zeros turn one off."""
    modules = range(1, max(module for module, _ in limits) + 1)
    inputs = [(module, channel + 1) for module in modules for channel in range(CHANNELS["ai"])]
    return block(letter, (number for each in inputs for number in limits.get(each, (0, 0, 0))))


def response(
    code: Code,
    action: str | None,
    zone: tzinfo,
    stamp: int,
    relays: Sequence[int] = (),
    messages: Sequence[Sms] = (),
    settings: Sequence[str] = (),
) -> bytes:
    parts = [f"1{code[1:]}" if relays else code, action or "000"]
    parts += [":".join(map(str, relays))] if relays else []
    parts += [block("s", (field for sms in messages for field in sms))] if messages else []
    moment = times.to_datetime(stamp).astimezone(zone)
    parts += [*settings, f"{moment:%d%m%Y}", f"{moment:%H%M%S}"]
    return f"BOF{_SEPARATOR.join(parts)}EOF".encode("ascii")
