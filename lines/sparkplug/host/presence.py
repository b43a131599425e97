"""Our own STATE: telling edge nodes whether this host is there."""

from kom import times
from lines.mqtt.client import RETAIN, Message, Will
from lines.mqtt.formats import FormatContext
from lines.mqtt.settings import MqttLineConfig
from lines.sparkplug.state import HostState, parse_state
from lines.sparkplug.topics import OLD_STATE_PREFIX, STATE_PREFIX


class Presence:
    def __init__(self, context: FormatContext[MqttLineConfig], host_id: str) -> None:
        self._context = context
        self._old_form = context.config.sparkplug_state_form == "2.2"
        self.topic = (OLD_STATE_PREFIX if self._old_form else STATE_PREFIX) + host_id
        self._stamp = 0
        self._announced = False

    def make_will(self) -> Will:
        self._announced = False
        return Will(self.topic, self._state(online=False, renew=True), qos=1, retain=True)

    def announce(self) -> None:
        """With the will's time stamp [host-topic-phid-birth-payload-timestamp]."""
        self._announced = True
        self._publish(self._state(online=True))

    def on_own_state(self, message: Message) -> None:
        """[message-flow-hid-sparkplug-state-message-delivered]. A retained one is our past."""
        _, payload, _, flags = message
        state = parse_state(payload)
        if self._announced and not flags & RETAIN and not (state and state.online):
            self._context.complain("marked_offline", "%s was set offline by another", self.topic)
            self.announce()

    def leave(self) -> None:
        if self._announced:
            self._announced = False
            self._publish(self._state(online=False, renew=True))

    def _state(self, *, online: bool, renew: bool = False) -> bytes:
        if renew:  # edges ignore a STATE older than the last, and our clock may step back
            self._stamp = max(times.now(), self._stamp + 1)
        return HostState(online, self._stamp).encode(old_form=self._old_form)

    def _publish(self, payload: bytes) -> None:
        self._context.client.publish_nowait(self.topic, payload, qos=1, retain=True)
