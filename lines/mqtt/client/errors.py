"""The client's own failures."""

from kom.errors import KomError, LinkError


class PublishError(KomError):
    """A publication was not accepted, or will never be confirmed."""


class ProtocolError(LinkError):
    """The broker broke a rule of the standard, which ends the connection (MQTT-4.8.0-1)."""

    def __init__(self, offence: str) -> None:
        super().__init__(f"the broker violated MQTT 3.1.1: it sent {offence}")
