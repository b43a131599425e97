"""The settings of `protocol: can`, as they are written."""

import re
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from kom.config.fields import (
    Count,
    Duration,
    ExistingFile,
    Finding,
    Flag,
    Integer,
    PositiveDuration,
    Text,
    checked_by,
    setting,
    settings,
    within,
)
from kom.config.model import LineConfig, PointConfig, StationConfig
from kom.values import parse_number, quoted
from lines.can import j1939
from lines.can.frames import LARGEST_ID, LARGEST_STANDARD_ID, LENGTHS
from lines.can.signals import is_notation, parse_bits

_WORDS = {"true": True, "yes": True, "false": False, "no": False, "null": None}
_KEPT_AS_TEXT = "text:"
_NOT_OPTIONS = {
    **{key: f"write it beside options, as {key}:" for key in ("interface", "channel", "fd")},
    "can_filters": "the filters follow from the stations",
    "ignore_config": "python-can's own configuration files are never read",
    "receive_own_messages": "KOM's own frames must not pass for a device's",
}


def retyped(raw: object) -> Any:
    """YAML's scalars arrive as text, and python-can wants numbers and booleans."""
    if isinstance(raw, dict):
        return {str(key): retyped(item) for key, item in raw.items()}
    if isinstance(raw, list):
        return [retyped(item) for item in raw]
    if not isinstance(raw, str) or re.match(r"0[0-9]", raw):
        return raw
    number = parse_number(raw)
    return _WORDS.get(raw.lower(), raw.removeprefix(_KEPT_AS_TEXT)) if number is None else number


def _to_options(raw: object) -> Any:
    if not isinstance(raw, dict):
        raise ValueError("a mapping is expected, such as {tty_baudrate: 921600}")
    return retyped(raw)


def _to_bytes(raw: object) -> bytes:
    try:
        return bytes.fromhex(str(raw))
    except ValueError:
        raise ValueError(f'{quoted(raw)} is not bytes in hex, such as "00 FF 10"') from None


def pgn_in(address: str) -> int | None:
    if not address.lower().startswith("pgn:"):
        return None
    pgn = parse_number(address[4:])
    if not isinstance(pgn, int) or not 0 <= pgn <= j1939.LARGEST_PGN:
        raise ValueError(f"{quoted(address[4:])} is not a PGN from 0 to {j1939.LARGEST_PGN}")
    if j1939.has_destination(pgn) and pgn & 0xFF:
        raise ValueError(
            f"the low byte of this PGN is a destination address: write pgn:{pgn & ~0xFF}"
            f" with  destination: {pgn & 0xFF}"
        )
    return pgn


def id_in(address: str) -> int | None:
    number = parse_number(address)
    if number is not None and not (isinstance(number, int) and 0 <= number <= LARGEST_ID):
        raise ValueError(f"{quoted(address)} is not a frame id from 0 to 0x{LARGEST_ID:X}")
    return number


Options = Annotated[dict[str, Any], PlainValidator(_to_options), WithJsonSchema({"type": "object"})]
HexBytes = Annotated[bytes, PlainValidator(_to_bytes), WithJsonSchema({"type": "string"})]
NodeAddress = Annotated[Integer, within(0, 255)]


@settings
class CanLineConfig(LineConfig):
    interface: Text = setting("Any python-can interface.", default="socketcan")
    channel: Text = setting("Such as can0 or /dev/ttyACM0.")
    bitrate: Count | None = setting("In bit/s, for adapters that KOM sets up.", default=None)
    fd: Flag = setting("The bus carries CAN FD.", default=False)
    options: Options | None = setting("Passed on to the python-can interface.", default=None)
    dbc: ExistingFile | None = setting("A DBC file with messages and signals.", default=None)
    j1939: Flag | None = setting(
        "Match the DBC file's extended messages by PGN. Default: as the file says.", default=None
    )
    station_timeout: Duration | None = setting(
        "The timeout of stations that have none, nor a cycle time in the DBC file.", default=None
    )
    echo: Flag | None = setting(
        "The adapter hands KOM's own frames back unmarked. Default: by interface.", default=None
    )
    read_pause: Annotated[Duration, within(0, 0.1)] = setting(
        "On a busy bus, frames gather this long and are read together.", default=0.005
    )
    max_queued_frames: Count = setting("Frames that a reader thread may hold.", default=20_000)

    def findings(self) -> Iterable[Finding]:
        if not self.channel.strip():
            yield Finding("the channel is empty", "channel")
        for key, hint in _NOT_OPTIONS.items():
            if key in (self.options or ()):
                yield Finding(f"{key} cannot be among the options", "options", hint)
        if self.bitrate is not None and self.interface == "socketcan":
            command = f"ip link set {self.channel} type can bitrate {self.bitrate} restart-ms 100"
            yield Finding(
                f"the system sets SocketCAN's bit rate: {command}", "bitrate", is_note=True
            )
        if self.j1939 is not None and self.dbc is None:
            hint = "without one, give a station an address such as pgn:61444"
            yield Finding("j1939 is about the dbc file", "j1939", hint)


@settings
class CanStationConfig(StationConfig):
    address: Annotated[Text, checked_by(pgn_in), checked_by(id_in)] = setting(
        "A frame id, pgn:NUMBER, or the name of a message in the DBC file."
    )
    extended: Flag | None = setting("A 29-bit id. Default: if it is above 0x7FF.", default=None)
    timeout: Duration | None = setting(
        "The station is down after this long without a frame. 0: never.", default=None
    )
    all_signals: Flag = setting("Add the message's other signals as inputs.", default=False)
    source: NodeAddress | None = setting("J1939: the sender's address.", default=None)
    destination: NodeAddress | None = setting("J1939: the receiver's address.", default=None)
    priority: Annotated[Integer, within(0, 7)] | None = setting(
        "J1939: the priority of frames sent.", default=None
    )
    length: Integer | None = setting("The bytes in a frame sent.", default=None)
    fd: Flag | None = setting("Send CAN FD frames. Default: if over 8 bytes.", default=None)
    bitrate_switch: Flag = setting("Send CAN FD data at the higher bit rate.", default=False)
    start_data: HexBytes | None = setting("The frame that the first write changes.", default=None)
    cycle: PositiveDuration | None = setting("Repeat the frame after a write.", default=None)

    def findings(self) -> Iterable[Finding]:
        if self.length is not None and self.length not in LENGTHS[1:]:
            yield Finding("a frame has 1 to 8, 12, 16, 20, 24, 32, 48 or 64 bytes", "length")
        if self.start_data is not None and len(self.start_data) not in LENGTHS[1:]:
            yield Finding(f"no frame has {len(self.start_data)} bytes", "start_data")
        if self.extended is False and (id_in(self.address) or 0) > LARGEST_STANDARD_ID:
            yield Finding(f"{self.address} does not fit a standard id of 11 bits", "extended")


@settings
class CanPointConfig(PointConfig):
    address: Annotated[Text, checked_by(lambda text: is_notation(text) and parse_bits(text))] = (
        setting("DBC bit notation such as 0|16@1+, or the name of a signal in the DBC file.")
    )
    multiplexer: Annotated[Text, checked_by(parse_bits)] | None = setting(
        "The bits that say whether a frame holds this signal.", default=None
    )
    multiplexer_value: Integer | None = setting("Their value when it does.", default=None)
    special_values: Flag = setting(
        'J1939: the top values mean "error" and "not available".', default=True
    )

    def findings(self) -> Iterable[Finding]:
        if (self.multiplexer is None) != (self.multiplexer_value is None):
            key = "multiplexer" if self.multiplexer else "multiplexer_value"
            yield Finding("multiplexer and multiplexer_value go together", key)
        elif self.multiplexer is not None and not is_notation(self.address):
            yield Finding("the DBC file says how a named signal is multiplexed", "multiplexer")
