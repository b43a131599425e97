"""Requests, what counts as a reply to each, and the ways in which one can fail."""

import struct
from typing import ClassVar, NamedTuple

from lines.modbus.addresses import Table

MAX_REGISTERS, MAX_WRITTEN_REGISTERS, MAX_BITS = 125, 123, 2000
EXCEPTION_FLAG = 0x80
ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_GATEWAY_PATH, NO_GATEWAY_TARGET = 0x02, 0x03, 0x0A, 0x0B
ILLEGAL_FUNCTION, ACKNOWLEDGE, BUSY = 0x01, 0x05, 0x06
MASK_WRITE = 22
MAX_WRITTEN_COILS = 1968

_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function",
    ILLEGAL_ADDRESS: "illegal data address",
    ILLEGAL_VALUE: "illegal data value",
    0x04: "device failure",
    ACKNOWLEDGE: "accepted, but not done yet",
    BUSY: "device busy",
    0x07: "negative acknowledge",
    0x08: "memory parity error",
    NO_GATEWAY_PATH: "the gateway has no path to the unit",
    NO_GATEWAY_TARGET: "the unit does not answer the gateway",
}
_HEAD = struct.Struct(">BHH")


class Failure(Exception):
    """One request failed, and the link is still there."""

    counter: ClassVar[str]


class NoReply(Failure):
    counter = "timeouts"


class HungUp(Failure):
    """The connection ended in place of a reply."""

    counter = "hang_ups"


class Unconfirmed(Failure):
    """A broadcast has been sent."""

    counter = "broadcasts"


class BadChecksum(Failure):
    counter = "crc_errors"


class BadFrame(Failure):
    counter = "bad_frames"


class Refusal(Failure):
    counter = "exceptions"

    def __init__(self, code: int) -> None:
        super().__init__(f"exception {code:02X} ({_EXCEPTIONS.get(code, 'not in the standard')})")
        self.code = code


def is_from_device(failure: Failure) -> bool:
    """Whether the failure proves that the unit itself is there."""
    return isinstance(failure, Refusal) and failure.code not in (NO_GATEWAY_PATH, NO_GATEWAY_TARGET)


def proves_not_done(failure: Failure) -> bool:
    """After 05 the device is still at work, and after 0B only its answer may have been lost."""
    return isinstance(failure, Refusal) and failure.code not in (ACKNOWLEDGE, NO_GATEWAY_TARGET)


class Request(NamedTuple):
    pdu: bytes
    reply_head: bytes
    """How the reply must start: function and byte count, or the echo of a write."""
    reply_size: int

    @property
    def is_read(self) -> bool:
        return self.pdu[0] <= Table.INPUT

    def data_of(self, reply: bytes) -> bytes:
        if len(reply) == self.reply_size and reply.startswith(self.reply_head):
            return reply[len(self.reply_head) :]
        function = self.pdu[0]
        if len(reply) == 2 and reply[0] == function | EXCEPTION_FLAG:
            raise Refusal(reply[1])
        if reply[0] != function:
            raise BadFrame(f"the reply has function {reply[0]}, not {function}")
        if len(reply) != self.reply_size:
            raise BadFrame(f"the reply has {len(reply)} bytes, not {self.reply_size}")
        raise BadFrame(
            "the reply has a wrong byte count" if self.is_read else "the reply is to another write"
        )


def read(table: Table, start: int, count: int) -> Request:
    size = (count + 7) // 8 if table.holds_bits else 2 * count
    return Request(_HEAD.pack(table, start, count), bytes((table, size)), 2 + size)


def write_coil(address: int, is_on: bool, *, multiple: bool) -> Request:
    if multiple:
        return _write(_HEAD.pack(15, address, 1) + bytes((1, is_on)))
    return _write(_HEAD.pack(5, address, 0xFF00 * is_on))


def write_registers(start: int, data: bytes, *, multiple: bool) -> Request:
    if multiple or len(data) > 2:
        return _write(_HEAD.pack(16, start, len(data) // 2) + bytes((len(data),)) + data)
    return _write(_HEAD.pack(6, start, int.from_bytes(data)))


def write_coils(start: int, states: list[bool]) -> Request:
    bits = sum(is_on << at for at, is_on in enumerate(states))
    data = bits.to_bytes((len(states) + 7) // 8, "little")
    return _write(_HEAD.pack(15, start, len(states)) + bytes((len(data),)) + data)


def mask_write(address: int, mask: bytes, data: bytes) -> Request:
    """The device itself gives the bits in `mask` their values from `data`."""
    pdu = _HEAD.pack(MASK_WRITE, address, int.from_bytes(mask) ^ 0xFFFF) + data
    return Request(pdu, pdu, len(pdu))


def lacks_mask_write(request: Request, failure: Failure) -> bool:
    is_illegal = isinstance(failure, Refusal) and failure.code == ILLEGAL_FUNCTION
    return is_illegal and request.pdu[0] == MASK_WRITE


def _write(pdu: bytes) -> Request:
    return Request(pdu, pdu[: _HEAD.size], _HEAD.size)
