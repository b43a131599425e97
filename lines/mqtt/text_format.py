"""`payload_type: text`: the whole payload is one value."""

from kom.stations import Station
from lines.mqtt.formats import Deliver, FormatContext, PayloadFormat, Reader
from lines.mqtt.receiver import Decode, Receiver


class TextReader(Reader):
    def receiver_for(self, station: Station) -> Deliver:
        """Judges the message, and sets IN_TOPIC, IN_DATA and IN_ID."""
        return Receiver(station, is_json=False, decode=self.decoder_for(station)).receive

    def decoder_for(self, station: Station) -> Decode | None:
        """For a format built on this one: what offers a payload's readings to its arrival."""
        return None


class TextFormat(PayloadFormat):
    label = "text"

    def open(self, context: FormatContext) -> Reader:
        return TextReader(context)
