"""Reading a command's payload, and knowing one that has come before. No I/O."""

import hashlib
from typing import Any

import orjson

from kom.errors import BadValue, Outcome
from kom.keeping import KeptValues
from kom.values import quoted, to_time

LARGEST = 2**20
REMEMBERED_FOR = 600_000
"""Milliseconds for which an id marks a duplicate."""
_MOST_REMEMBERED = 1000
_LONGEST_ID = 256
_KEYS = ("value", "priority", "id", "time", "expires")


def parse(payload: bytes) -> dict[str, Any]:
    """Raises BadValue, unless it is an object whose id can be quoted in the result."""
    if len(payload) > LARGEST:
        raise BadValue(f"a command has at most {LARGEST} bytes")
    try:
        order = orjson.loads(payload)
        id_size = len(orjson.dumps(order.get("id")))
    except (ValueError, TypeError, AttributeError):
        raise BadValue('a command is a JSON object such as {"value": 1}') from None
    if isinstance(order.get("id"), float) and abs(order["id"]) >= 2**53:
        raise BadValue("an id that large loses digits as a number: send it as text")
    if id_size > _LONGEST_ID:
        raise BadValue(f"an id has at most {_LONGEST_ID} bytes")
    return dict(order)


def check(order: dict[str, Any], now: int, max_age: float) -> None:
    """Raises BadValue. Unknown keys count: a misspelt expiry must not pass for none."""
    for key in order:
        if key not in _KEYS:
            raise BadValue(f"{quoted(key)} is not one of {', '.join(_KEYS)}")
    if order.get("value") is None:
        raise BadValue("the command has no value")
    if order.get("expires") is not None and (late := now - to_time(order["expires"])) >= 0:
        raise BadValue(f"the command expired {late / 1000:g} s ago")
    if order.get("time") is not None:
        age = (now - to_time(order["time"])) / 1000
        if age > max_age:
            raise BadValue(f"the command has expired: it is {age:g} s old (command_max_age)")
        if age < -max_age:
            raise BadValue(f"the command's time is {-age:g} s ahead; one of the clocks is wrong")


class SeenIds:
    """The outcomes of the latest commands, by point and id. They outlast a restart."""

    def __init__(self, key: str, memory: KeptValues) -> None:
        self._prefix, self._memory = f"{key}/", memory

    def outcome_of(self, name: str, order: dict[str, Any], now: int) -> Outcome | None:
        """Of an earlier command with this id. Raises BadValue if that one was different."""
        seen = self._memory.get(self._key(name, order))
        if seen is None or now - seen["time"] > REMEMBERED_FOR:
            return None
        if seen["asked"] != _asked(order):
            raise BadValue("its id is a duplicate: another command for this point has had it")
        return Outcome(seen["outcome"])

    def note(self, name: str, order: dict[str, Any], outcome: Outcome, now: int) -> None:
        seen = {"time": now, "asked": _asked(order), "outcome": outcome.value}
        self._memory.put(self._key(name, order), seen)

    def forget_old(self, now: int) -> None:
        times = {key: each["time"] for key, each in self._memory.with_prefix(self._prefix).items()}
        for rank, key in enumerate(sorted(times, key=times.__getitem__, reverse=True)):
            if rank >= _MOST_REMEMBERED or now - times[key] > REMEMBERED_FOR:
                self._memory.put(self._prefix + key, None)

    def _key(self, name: str, order: dict[str, Any]) -> str:
        return self._prefix + _digest(name, order["id"])


def _asked(order: dict[str, Any]) -> str:
    return _digest(order.get("value"), order.get("priority"))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
