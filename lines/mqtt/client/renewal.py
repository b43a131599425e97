"""Making a broker forget a session: the only way to end QoS 2 messages without delivering them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from lines.mqtt.client.connection import Connection
from lines.mqtt.client.handler import Handler
from lines.mqtt.client.options import ClientOptions, Endpoint
from lines.mqtt.client.session import Session


class _Visitor(Handler):
    """Leaves as soon as the broker has accepted the connection."""

    leave: Callable[[str], None]

    def on_connected(self, session_present: bool) -> None:
        self.leave("the session is discarded")


async def discard_session(
    options: ClientOptions, endpoint: Endpoint, trace: Callable[[str], None] | None
) -> None:
    """Connect once with a clean session. If that fails, the next connection finds the old one."""
    options, visitor = replace(options, clean_session=True, will=None), _Visitor()
    session = Session(options, Counter(), wake=lambda: None)
    session.trace = trace
    connection = Connection(options, endpoint, session, visitor)
    visitor.leave = connection.drop
    await connection.serve()
