"""The settings of `protocol: modbus`."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Any

from pydantic import PlainValidator

from kom.config.fields import (
    Duration,
    Finding,
    Flag,
    Integer,
    OneOrMany,
    Port,
    PositiveDuration,
    RelativePath,
    Text,
    checked_by,
    json_types,
    one_of,
    setting,
    settings,
    within,
)
from kom.config.model import LineConfig, PointConfig, StationConfig
from kom.values import NUMERIC_KINDS, Kind
from lines.modbus.addresses import (
    TABLE_SIZE,
    Addressing,
    Table,
    check_spelling,
    is_plain,
    parse_address,
)
from lines.modbus.format_names import FORMAT_CHOICE, to_bit_field
from lines.modbus.formats import BINARY, TEXTS, BitField, Codec, Format, Order, codec_for
from lines.modbus.hosts import parse_hosts, to_host_text
from lines.modbus.pdu import MAX_BITS, MAX_REGISTERS, MAX_WRITTEN_REGISTERS
from lines.modbus.sunspec_settings import SunSpec

_ONE_BIT = {"0", "1", "false", "true"}


class Transport(StrEnum):
    TCP = "tcp"
    UDP = "udp"
    RTU = "rtu"
    ASCII = "ascii"
    RTU_OVER_TCP = "rtu-over-tcp"
    ASCII_OVER_TCP = "ascii-over-tcp"


class Quirk(StrEnum):
    TRANSACTION_ID = "transaction_id"
    UNIT_ID = "unit_id"
    PADDING = "padding"


_PARITIES = ("none", "even", "odd", "mark", "space")
Parity = Annotated[str, one_of(_PARITIES, {name[0]: name for name in _PARITIES})]
OrderChoice = Annotated[Order, one_of(Order)]
AddressingChoice = Annotated[Addressing, one_of(Addressing)]
Address = Annotated[Text, checked_by(check_spelling)]
BitRange = Annotated[BitField, PlainValidator(to_bit_field), json_types("integer")]
Gap = Annotated[Integer, within(0, MAX_BITS)]
Registers = Annotated[Integer, within(1, MAX_REGISTERS)]
Bits = Annotated[Integer, within(1, MAX_BITS)]
Retries = Annotated[Integer, within(0, 10)]
Delay = Annotated[Duration, within(0, 60)]
Hosts = Annotated[str, PlainValidator(to_host_text), json_types("array", "number", "boolean")]
_QUIET_PERIOD = 0.2
_OVERRIDES = "Overrides the line's setting."


@settings
class ModbusLineConfig(LineConfig):
    transport: Annotated[Transport, one_of(Transport)] | None = setting(
        "Default: rtu with a device, else tcp.", default=None
    )
    host: Hosts | None = setting(
        "The device or gateway on the network; fallbacks follow, as a list or split by commas.",
        default=None,
    )
    port: Port = setting("Its port.", default=502)
    connect_timeout: PositiveDuration = setting("The time allowed for connecting.", default=5.0)
    connect_delay: Delay = setting("From connecting to the first request.", default=0.0)
    device: RelativePath | None = setting("The serial port, such as /dev/ttyUSB0.", default=None)
    baudrate: Annotated[Integer, within(50, 12_000_000)] = setting("In bit/s.", default=9600)
    bytesize: Annotated[Integer, within(7, 8)] = setting("Data bits.", default=8)
    parity: Parity = setting("The parity bit.", default="none")
    stopbits: Annotated[Integer, within(1, 2)] = setting("Stop bits.", default=1)
    rs485: Flag = setting("The kernel switches the transmitter by RTS.", default=False)
    rs485_rts_on_send: Flag = setting("The level of RTS while sending.", default=True)
    rs485_delay_before_send: Delay = setting("From RTS to the first bit.", default=0.0)
    rs485_delay_after_send: Delay = setting("From the last bit to RTS.", default=0.0)
    local_echo: Flag = setting("The adapter hands back what it sends.", default=False)
    tolerate: Annotated[tuple[Annotated[Quirk, one_of(Quirk)], ...], OneOrMany()] = setting(
        "What a device may get wrong in its replies.", default=()
    )
    silence: Delay | None = setting(
        "The pause before each request. Default: 3.5 characters for rtu, else none.", default=None
    )
    quiet_period: Delay = setting(
        "The pause in which a late reply is drained, without transaction ids.",
        default=_QUIET_PERIOD,
    )
    turnaround: Annotated[Delay, within(0.001)] = setting(
        "The pause after a broadcast, in which the devices carry it out.", default=0.2
    )
    backoff: PositiveDuration = setting("A dead station's first rest.", default=1.0)
    max_backoff: PositiveDuration = setting("Its rests double up to this.", default=30.0)
    timeout: PositiveDuration = setting("The time that a device has to answer.", default=1.0)
    retries: Retries = setting("Repeats of a failed read. Never of a write.", default=1)
    poll: Duration = setting("The time between reads. 0: as fast as possible.", default=1.0)
    order: OrderChoice = setting("The order of a value's bytes.", default=Order.ABCD)
    addressing: AddressingChoice | None = setting(
        "What an address without a table means. Default: modicon.", default=None
    )
    max_gap: Gap = setting("Unused addresses that a read may span.", default=0)
    max_registers: Registers = setting("Registers in one read.", default=MAX_REGISTERS)
    max_bits: Bits = setting("Coils or discrete inputs in one read.", default=MAX_BITS)
    force_multiple_write: Flag = setting("Use functions 15 and 16, never 5 and 6.", default=False)
    mask_write: Flag = setting("Write bits of a register with function 22.", default=False)

    @property
    def kind(self) -> Transport:
        return self.transport or (Transport.TCP if self.device is None else Transport.RTU)

    @property
    def is_serial(self) -> bool:
        return self.kind in (Transport.RTU, Transport.ASCII)

    @property
    def has_transaction_ids(self) -> bool:
        return self.kind in (Transport.TCP, Transport.UDP)

    @property
    def trusts_transaction_ids(self) -> bool:
        return self.has_transaction_ids and Quirk.TRANSACTION_ID not in self.tolerate

    @property
    def is_stream(self) -> bool:
        return not self.is_serial and self.kind is not Transport.UDP

    @property
    def hosts(self) -> list[tuple[str, int]]:
        return parse_hosts(self.host or "", self.port)

    @property
    def peer(self) -> str:
        if self.is_serial:
            return str(self.device)
        return ", ".join(f"{host}:{port}" for host, port in self.hosts)

    def is_broadcast(self, unit: int) -> bool:
        return unit == 0 and not self.has_transaction_ids

    @property
    def character_time(self) -> float:
        bits = 1 + self.bytesize + (self.parity != "none") + self.stopbits
        return bits / self.baudrate if self.is_serial else 0.0

    @property
    def frame_gap(self) -> float:
        """The standard's silence between RTU frames, which is fixed above 19200 bit/s."""
        return max(3.5 * self.character_time, 0.00175) if self.kind is Transport.RTU else 0.0

    @property
    def request_gap(self) -> float:
        return self.frame_gap if self.silence is None else self.silence

    def wire_time(self, request_size: int, reply_size: int) -> float:
        """How long two PDUs take on a serial line, with their units and checksums."""
        size = request_size + reply_size
        return (2 * size + 14 if self.kind is Transport.ASCII else size + 6) * self.character_time

    def sending_time(self, request_size: int) -> float:
        """How long a request's PDU takes to leave a serial port."""
        size = 2 * request_size + 7 if self.kind is Transport.ASCII else request_size + 3
        return size * self.character_time + (self.rs485_delay_before_send if self.rs485 else 0.0)

    def findings(self) -> Iterable[Finding]:
        if self.is_serial:
            if self.device is None:
                yield Finding(f"{self.kind} needs a device, such as /dev/ttyUSB0", "transport")
            if self.host is not None:
                hint = f"for a converter on the network, use  transport: {self.kind}-over-tcp"
                yield Finding(f"{self.kind} uses a device, not a host", "host", hint)
            if self.kind is Transport.RTU and self.bytesize != 8:
                yield Finding("rtu needs 8 data bits", "bytesize")
            return
        if not self.host:
            yield Finding(f"{self.kind} needs a host", "transport")
        if self.trusts_transaction_ids and self.quiet_period != _QUIET_PERIOD:
            yield Finding(
                f"quiet_period has no effect on {self.kind}, whose replies are numbered",
                "quiet_period",
                "for a pause after connecting use  connect_delay; between requests,  silence",
                is_note=True,
            )
        if self.device is not None:
            yield Finding(f"{self.kind} uses a host, not a device", "device")
        if self.rs485:
            yield Finding("rs485 is for serial ports", "rs485")
        if self.local_echo and self.has_transaction_ids:
            yield Finding(f"{self.kind} has no local echo", "local_echo")


@settings
class ModbusStationConfig(StationConfig):
    address: Annotated[Integer, within(0, 255)] = setting("The unit id.")
    timeout: PositiveDuration | None = setting(_OVERRIDES, default=None)
    retries: Retries | None = setting(_OVERRIDES, default=None)
    poll: Duration | None = setting(_OVERRIDES, default=None)
    order: OrderChoice | None = setting(_OVERRIDES, default=None)
    addressing: AddressingChoice | None = setting(_OVERRIDES, default=None)
    max_gap: Gap | None = setting(_OVERRIDES, default=None)
    max_registers: Registers | None = setting(_OVERRIDES, default=None)
    max_bits: Bits | None = setting(_OVERRIDES, default=None)
    force_multiple_write: Flag | None = setting(_OVERRIDES, default=None)
    mask_write: Flag | None = setting(_OVERRIDES, default=None)
    sunspec: SunSpec = setting("true, or a section: it finds its own points.", default=None)

    @property
    def finds_points(self) -> bool:
        return self.sunspec is not None

    def inherited(self, line: ModbusLineConfig, key: str) -> Any:
        own = getattr(self, key)
        return getattr(line, key) if own is None else own


@settings
class ModbusPointConfig(PointConfig):
    address: Address = setting(
        "coil:N, discrete:N, holding:N or input:N from 0, or a plain number such as 40001."
    )
    status_address: Address | None = setting("Where an output is read back.", default=None)
    format: Annotated[Format, FORMAT_CHOICE] = setting("How it is stored.", default=Format.U16)
    order: OrderChoice | None = setting("Overrides the station's setting.", default=None)
    length: Registers | None = setting("The registers that a text takes.", default=None)
    bit: Annotated[Integer, within(0, 63)] | None = setting(
        "One bit of the value; 0 is the least significant.", default=None
    )
    bits: BitRange | None = setting("A field of the value, such as 4-7.", default=None)
    scale_from: Text | None = setting("The point that holds its power of ten.", default=None)
    poll: Duration | None = setting("Overrides the station's setting.", default=None)
    write_only: Flag = setting("An output that is never read.", default=False)
    write_group: Text | None = setting("Outputs that go in one request.", default=None)
    pulse: PositiveDuration | None = setting("A Do turns off after this time.", default=None)

    @property
    def is_read_back(self) -> bool:
        return not self.write_only

    @property
    def size(self) -> int:
        """In registers; 1 for a coil or a discrete input."""
        return self.format.registers or self.length or 1

    @property
    def read_address(self) -> str:
        return self.status_address or self.address

    @property
    def has_plain_number(self) -> bool:
        return is_plain(self.address) or is_plain(self.read_address)

    def codec(self, default_order: Order) -> Codec:
        order = self.order or default_order
        return codec_for(self.format, order, self.size, self.bit, self.invalid_values, self.bits)

    def findings(self) -> Iterable[Finding]:
        if not self.has_plain_number:  # or its station's check does this
            yield from self.place_findings()
        if self.write_only and (not self.type.is_output or self.bit is not None or self.bits):
            yield Finding("write_only is for outputs without a bit or bits", "write_only")
        if self.status_address is not None and (self.write_only or not self.type.is_output):
            yield Finding("status_address is for an output that is read back", "status_address")
        if self.scale_from is None:
            return
        if self.type.kind not in NUMERIC_KINDS:
            message = f"scale_from needs a numeric point, and this is a {self.type}"
            yield Finding(message, "scale_from")
        elif self.map or self.bit is not None:
            yield Finding("scale_from does not go with a map or a bit", "scale_from")
        elif self.write_only and self.write_group is not None:
            message = "its write_group would repeat this write_only value under another factor"
            yield Finding(message, "scale_from")

    def place_findings(self) -> Iterable[Finding]:
        """The checks that depend on the tables of its addresses."""
        places = {
            "status_address": parse_address(self.read_address),
            "address": parse_address(self.address),
        }
        if self.type.is_output and not places["address"][0].is_writable:
            hint = "use an input type, or a coil or holding register"
            yield Finding(
                f"{self.type} is an output, and {self.address} is read-only", "type", hint
            )
        bit_tables = [table for table, _ in places.values() if table.holds_bits]
        if bit_tables:
            yield from self._bit_table_findings(bit_tables[0], has_registers=len(bit_tables) == 1)
        if len(bit_tables) < len(places):
            yield from self._format_findings()
        for place, key in {place: key for key, place in places.items()}.items():
            if not place[0].holds_bits and place[1] + self.size > TABLE_SIZE:
                yield Finding(f"the value reaches past the last address, {TABLE_SIZE - 1}", key)

    def _bit_table_findings(self, table: Table, *, has_registers: bool) -> Iterable[Finding]:
        name = table.name.lower()
        if self.format is not Format.U16 and (not has_registers or self.format in TEXTS):
            yield Finding(f"format is for registers, and a {name} is one bit", "format")
        for key in ("scale_from", *(() if has_registers else ("order", "length", "bit", "bits"))):
            if getattr(self, key) is not None:
                yield Finding(f"{key} is for registers, and a {name} is one bit", key)
        if has_registers and self.map and not {raw.lower() for raw, _ in self.map} <= _ONE_BIT:
            yield Finding(f"a {name} is one bit, which tells only 0 and 1 of a map apart", "map")
        if self.type.kind in (Kind.TEXT, Kind.TIME) and not self.map:
            yield Finding(f"a {name} is one bit, which makes no {self.type}", "type")

    def _format_findings(self) -> Iterable[Finding]:
        if self.format.registers:
            if self.length is not None:
                yield Finding("length is for  format: string  and  format: chars", "length")
        elif self.length is None:
            yield Finding(f"format {self.format} needs a length, in registers", "format")
        elif self.type.is_output and self.length > MAX_WRITTEN_REGISTERS:
            yield Finding(f"one write holds {MAX_WRITTEN_REGISTERS} registers at most", "length")
        if self.format in TEXTS and self.type.is_output and self.type.kind is not Kind.TEXT:
            yield Finding(f"format {self.format} is written through a TxtO", "type")
        key, highest = ("bits", self.bits.high) if self.bits else ("bit", self.bit)
        if highest is None:
            return
        if self.bits and self.bit is not None:
            yield Finding("give bit or bits, not both", key)
        elif self.format not in BINARY:
            yield Finding(f"{key} needs a binary integer format, not {self.format}", key)
        elif highest >= 16 * self.size:
            yield Finding(f"{self.format} has the bits 0 to {16 * self.size - 1}", key)
