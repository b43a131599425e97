"""What the client tells its owner."""

from lines.mqtt.client.codec import Message
from lines.mqtt.client.options import Endpoint, Will


class Handler:
    """Override what you need. The methods run on the loop and may call the client.

    An exception closes the connection, acknowledges nothing more and leaves `MqttClient.run`.
    """

    def on_connected(self, session_present: bool) -> None:
        """The broker has accepted the connection. No message comes before this."""

    def on_ready(self) -> None:
        """The broker has answered every subscription. Called once per connection.

        While reading is paused the answers cannot come, so it is called without them.
        """

    def on_subscribed(self) -> None:
        """No SUBSCRIBE or UNSUBSCRIBE is open any more, so `refused_filters` is up to date."""

    def on_messages(self, messages: list[Message]) -> None:
        """The messages of one read, acknowledged on return unless `MqttClient.defer` is called."""

    def on_oversized(self, topic: str, size: int) -> None:
        """A PUBLISH of `size` bytes, not counting its fixed header, was skipped."""

    def make_will(self, endpoint: Endpoint) -> Will | None:
        """The will for the CONNECT about to be sent; None means the one in the options."""
        return None

    def before_disconnect(self) -> None:
        """A planned stop has begun. What is published now is written before DISCONNECT."""

    def on_warning(self, text: str) -> None:
        """Something needs attention, but the connection goes on."""
