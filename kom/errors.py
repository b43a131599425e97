"""The failures that cross module borders. Each message is a plain sentence for the user."""

from enum import StrEnum
from typing import ClassVar

REMOVED = "removed from the configuration"
"""The reason in the last change of a point."""


class Outcome(StrEnum):
    """What has become of a write."""

    DONE = "done"
    NOT_DONE = "not done"
    UNKNOWN = "unknown"
    QUEUED = "queued"
    """No outcome yet: it waits for a device that calls in."""


class KomError(Exception):
    """An expected failure: shown without a traceback."""


class BadValue(KomError, ValueError):
    """A value does not suit the point it is meant for."""


class LinkError(KomError):
    """A line could not connect, or has lost its connection."""


class WriteError(KomError):
    """A write was not confirmed."""

    outcome: ClassVar[Outcome] = Outcome.NOT_DONE


class WriteRejected(WriteError):
    """The request is at fault (bad value, not an output). Nothing was sent."""


class WriteHeld(WriteError):
    """The output is held at a stronger priority. Nothing was sent."""


class WriteFailed(WriteError):
    """It could not be sent, or the device refused."""


class WriteRefused(WriteFailed):
    """It was sent, and the device has answered that it did not act."""


class WriteTimeout(WriteError):
    """It was sent, and no confirmation came. The device may or may not have acted."""

    outcome = Outcome.UNKNOWN
