"""A write on its way to a device: who asked for it, and how far it has got."""

import logging
from collections.abc import Callable
from typing import NamedTuple

from kom.errors import Outcome, WriteError, WriteFailed, WriteRefused, WriteRejected, WriteTimeout
from kom.log import ON_RECORD
from kom.values import Value, quoted

MAY_HAVE_ACTED = "it will not be sent again, but may have taken effect"

log = logging.getLogger("write")


class Requester(NamedTuple):
    who: str
    via: str

    def __str__(self) -> str:
        return f"by {self.who} via {self.via}"


IN_PROCESS = Requester("a program", "python")


class Command:
    """From `Line.track_write`. The protocol reports facts, and the core tells the outcome."""

    __slots__ = ("_check", "_on_sent", "by", "deadline", "is_sent", "is_tracked", "raw")

    def __init__(
        self,
        deadline: float,
        check: Callable[[Value], None] = lambda _: None,
        on_sent: Callable[[], None] = lambda: None,
        by: Requester = IN_PROCESS,
    ) -> None:
        self.by = by
        self.deadline = deadline
        """In the loop's time. Nothing of the command may leave the machine after it."""
        self.raw: Value | None = None
        """What really goes out, if the protocol has said."""
        self.is_tracked = False
        self.is_sent = False
        self._check, self._on_sent = check, on_sent

    def will_send(self, raw: Value) -> None:
        """The raw value after the protocol's rounding. Raises BadValue if it is past a limit."""
        self._check(raw)
        self.raw = raw

    def mark_sent(self) -> None:
        """Its bytes have left, or may have. Until now, cancelling `write` must withdraw them."""
        if not self.is_sent:
            self.is_sent = True
            self._on_sent()

    def failure(self, name: str, cause: Exception) -> WriteError:
        """The error that tells the outcome, for whatever the protocol has raised."""
        kind = type(cause) if isinstance(cause, WriteError) else WriteFailed
        if self.is_tracked and kind is not WriteRefused:
            if self.is_sent:
                return WriteTimeout(f"{name} is not confirmed: {cause}; {MAY_HAVE_ACTED}")
            kind = WriteFailed if kind.outcome is Outcome.UNKNOWN else kind
        if isinstance(cause, ValueError):
            kind = WriteRejected
        return kind(f"cannot write {name}: {cause}")


def record_write(
    name: str,
    value: object,
    priority: object,
    by: Requester,
    outcome: Outcome,
    detail: str | None = None,
) -> None:
    """The one place where a write goes on record. No rate limit applies."""
    log.log(
        logging.INFO if outcome in (Outcome.DONE, Outcome.QUEUED) else logging.WARNING,
        "%.300s = %s%s, %s: %s%s",
        name,
        quoted(value),
        "" if priority is None else f" at priority {quoted(priority)}",
        by,
        outcome,
        f" ({detail})" if detail else "",
        extra=ON_RECORD,
    )
