"""Each broker in the list has a session of its own, unless they are nodes of one cluster."""

from collections.abc import Sequence

from lines.mqtt.client.options import Endpoint
from lines.mqtt.client.state import SessionState


class Brokers:
    """Remembers what we left behind at the brokers that are not in use."""

    def __init__(self, endpoints: Sequence[Endpoint], state: SessionState) -> None:
        self._endpoints = endpoints
        self._state = state
        self._present: Endpoint | None = None
        self._left: dict[Endpoint, tuple[set[str], set[int]]] = {}

    def move_to(self, endpoint: Endpoint) -> None:
        """Make the state cover all that this broker may hold: its own, or the cluster's.

        That is safe, as it only makes us end more filters and avoid more packet ids.
        """
        state = self._state
        # State from before a restart does not say whose it is.
        for other in self._endpoints if self._present is None else [self._present]:
            self._left[other] = (set(state.subscribed), set(state.abandoned))
        subscribed, abandoned = self._left.pop(endpoint, (set(), set()))
        state.subscribed |= subscribed
        state.abandoned |= abandoned
        self._present = endpoint
