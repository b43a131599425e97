"""The STATE message of a host application, in the forms of Sparkplug 3.0 and 2.2."""

from typing import NamedTuple

import orjson

_OLD_FORMS = {b"ONLINE": True, b"OFFLINE": False}


class HostState(NamedTuple):
    online: bool
    timestamp: int | None = None

    def encode(self, *, old_form: bool = False) -> bytes:
        if old_form:
            return b"ONLINE" if self.online else b"OFFLINE"
        return orjson.dumps(self._asdict())


def parse_state(payload: bytes) -> HostState | None:
    if payload.strip() in _OLD_FORMS:
        return HostState(_OLD_FORMS[payload.strip()])
    try:
        document = orjson.loads(payload)
        online, stamp = document["online"], document.get("timestamp")
    except (orjson.JSONDecodeError, LookupError, TypeError):
        return None
    is_stamped = isinstance(stamp, int | float)
    return HostState(online, int(stamp) if is_stamped else None) if type(online) is bool else None
