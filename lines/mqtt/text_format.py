"""`payload_type: text`: the whole payload is one value."""

from kom.stations import Station
from lines.mqtt.formats import FormatContext, PayloadFormat, Reader, Receive
from lines.mqtt.receiver import Receiver


class TextReader(Reader):
    def receiver_for(self, station: Station) -> Receive:
        """Counts the message as a sign of life, and sets IN_TOPIC, IN_DATA and IN_ID."""
        return Receiver(station, is_json=False).receive


class TextFormat(PayloadFormat):
    label = "text"

    def open(self, context: FormatContext) -> Reader:
        return TextReader(context)
