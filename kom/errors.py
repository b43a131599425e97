"""The failures that cross module borders. Each message is a plain sentence for the user."""

REMOVED = "removed from the configuration"
"""The reason in the last change of a point."""


class KomError(Exception):
    """An expected failure: shown without a traceback."""


class BadValue(KomError, ValueError):
    """A value does not suit the point it is meant for."""


class LinkError(KomError):
    """A line could not connect, or has lost its connection."""


class WriteError(KomError):
    """A write was not confirmed."""


class WriteRejected(WriteError):
    """The request is at fault (bad value, not an output). Nothing was sent."""


class WriteHeld(WriteError):
    """The output is held at a stronger priority. Nothing was sent."""


class WriteFailed(WriteError):
    """The link is down or the device refused."""


class WriteTimeout(WriteError):
    """No answer came by the deadline. The device may or may not have acted."""
