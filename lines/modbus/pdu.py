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


class OutOfStep(Failure):
    counter = "out_of_step"

    def __init__(self, reply: bytes, *, is_contested: bool) -> None:
        super().__init__("the reply cannot be told from that to an earlier request")
        self.reply = reply
        self.is_contested = is_contested
        """A reply is overdue, so more may be on its way."""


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
    is_probe: bool = False
    """Only the shape of its reply is of interest."""

    @property
    def is_read(self) -> bool:
        return self.pdu[0] <= Table.INPUT

    def fits(self, reply: bytes) -> bool:
        if len(reply) == 2:
            return reply[0] == self.pdu[0] | EXCEPTION_FLAG
        return len(reply) == self.reply_size and reply.startswith(self.reply_head)

    def data_of(self, reply: bytes) -> bytes:
        if len(reply) == self.reply_size and reply.startswith(self.reply_head):
            return reply[len(self.reply_head) :]
        raise self.fault_of(reply)

    def fault_of(self, reply: bytes) -> Failure:
        """Why a reply holds no data for this request."""
        function = self.pdu[0]
        if len(reply) == 2 and reply[0] == function | EXCEPTION_FLAG:
            return Refusal(reply[1])
        if self.fits(bare := without_padding(reply)):
            return BadFrame(f"the reply has {len(reply)} bytes, not {len(bare)}{remedy('padding')}")
        if reply[0] != function:
            return BadFrame(f"the reply has function {reply[0]}, not {function}")
        if len(reply) != self.reply_size:
            return BadFrame(f"the reply has {len(reply)} bytes, not {self.reply_size}")
        return BadFrame(
            "the reply has a wrong byte count" if self.is_read else "the reply is to another write"
        )


def remedy(quirk: str) -> str:
    return f"; if the device always does that, set  tolerate: [{quirk}]"


def reply_size(function: int, byte_count: int) -> int | None:
    """The size of the PDU that begins with these two bytes; None if no reply does."""
    if function & EXCEPTION_FLAG:
        return 2
    if 1 <= function <= Table.INPUT:
        return 2 + byte_count
    return {5: 5, 6: 5, 15: 5, 16: 5, MASK_WRITE: 7}.get(function)


def without_padding(reply: bytes) -> bytes:
    return reply[: reply_size(reply[0], reply[1])] if len(reply) > 2 else reply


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
