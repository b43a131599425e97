"""Reading a transmitter's form. No I/O."""

import re
from datetime import datetime, tzinfo
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import unquote_plus

from kom import times
from kom.values import quoted

CHANNELS = {"di": 8, "ai": 4, "ap": 4, "mc": 8, "do": 4}
"""Values in a module of each kind."""
MOST_MODULES = 10
GET_TIME, SEND_DATA = "001", "002"

_MODULE = re.compile(r"(di|ai|ap|mc|do)([0-9]+)")
_BIT, _SIGNED = re.compile("[01]"), re.compile(r"[+-]?[0-9]{1,10}")
# The manual's own examples have analogue values below 0 and above 1023.
_VALUES = {"di": _BIT, "do": _BIT, "ai": _SIGNED, "ap": _SIGNED, "mc": re.compile("[0-9]{1,10}")}
_IDENTITY = {"ident": 4, "device": 3, "address": 5}
_MOMENT = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2}) ([0-9]{2}):([0-9]{2}):([0-9]{2})")

Module = tuple[str, int]
Identity = tuple[str, ...]
Form = dict[str, str]


class Code(StrEnum):
    OK = "000"
    UNKNOWN_ACTION = "001"
    UNKNOWN_IDENT = "002"
    UNKNOWN_DEVICE = "003"
    UNKNOWN_ADDRESS = "004"
    SYNTAX = "005"
    INACTIVE = "006"
    WRONG_KEY = "007"
    REPEATED = "008"
    FAILURE = "999"


class Refusal(Exception):
    def __init__(self, code: Code, cause: str) -> None:
        super().__init__(cause)
        self.code = code


class Record(NamedTuple):
    time: int | None
    """None if the device gave none."""
    modules: dict[Module, tuple[int, ...]]


def read_form(body: bytes) -> Form:
    form: Form = {}
    for field in filter(None, body.decode("latin-1").strip().split("&")):
        name, equals, value = (unquote_plus(part, "latin-1") for part in field.partition("="))
        if not equals or name in form:  # not quoted: it may be the key
            raise Refusal(Code.SYNTAX, "a field has no = or comes twice")
        form[name] = value
    return form


def read_identity(form: Form) -> Identity:
    for name, digits in _IDENTITY.items():
        if not re.fullmatch(f"[0-9]{{{digits}}}", form.get(name, "")):
            raise Refusal(Code.SYNTAX, f"{name} is not {digits} digits")
    return tuple(form[name] for name in _IDENTITY)


def action_of(form: Form) -> str | None:
    action = form.get("action", "")
    return action if re.fullmatch("[0-9]{3}", action) else None


def read_record(form: Form, zone: tzinfo) -> Record:
    """Fields that belong to no known module are ignored: a newer device may send more."""
    modules: dict[Module, tuple[int, ...]] = {}
    for name, text in form.items():
        if not (parts := _MODULE.fullmatch(name)):
            continue
        kind, number = parts[1], int(parts[2]) if len(parts[2]) <= 2 else 0
        if not 1 <= number <= MOST_MODULES or (kind, number) in modules:
            raise Refusal(Code.SYNTAX, f"the module {quoted(name)} is not 1 to 10, or comes twice")
        values = text.split(":")
        if len(values) != CHANNELS[kind] or not all(map(_VALUES[kind].fullmatch, values)):
            raise Refusal(Code.SYNTAX, f"{name} is not {CHANNELS[kind]} values: {quoted(text)}")
        modules[kind, number] = tuple(map(int, values))
    return Record(_read_time(form, zone), modules)


def _read_time(form: Form, zone: tzinfo) -> int | None:
    if "date" not in form and "time" not in form:
        return None
    text = f"{form.get('date', '')} {form.get('time', '')}"
    try:
        if parts := _MOMENT.fullmatch(text):
            stamp = times.from_datetime(datetime.fromisoformat(parts[0]), zone)
            if 0 <= stamp <= times.LATEST:
                return stamp
    except (ValueError, OverflowError):
        pass
    raise Refusal(Code.SYNTAX, f"{quoted(text)} is not a date and time")
