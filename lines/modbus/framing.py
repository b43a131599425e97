"""Frames for each transport. The only file that knows pymodbus.

Its framers build frames and checksums. Their decoders skip bad frames in silence and accept
transaction id 0, so incoming frames are cut here, by length and never by gaps.
"""

import re
import struct
from abc import ABC, abstractmethod
from contextlib import suppress

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from lines.modbus.pdu import EXCEPTION_FLAG, BadChecksum, BadFrame, remedy, reply_size
from lines.modbus.settings import Transport

Frame = tuple[int, int, int, bytes]
"""The bytes used, the transaction id (0 where there is none), the unit and the PDU."""

_MBAP = struct.Struct(">HHHB")
_LONGEST_PDU = 253
_LONGEST_PADDING = 16
_LONGEST_ASCII_FRAME = 513
_ASCII_BODY = re.compile(rb"(?:[0-9A-Fa-f]{2}){3,}")


class Framing(ABC):
    def __init__(self, framer: type[FramerAscii | FramerRTU | FramerSocket]) -> None:
        self.encode = framer(DecodePDU(False)).encode

    @abstractmethod
    def cut(self, data: bytes, unit: int) -> Frame | None:
        """The first frame, or None while it is incomplete. Raises BadFrame or BadChecksum."""

    def find(self, data: bytes, unit: int, function: int) -> Frame | None:
        """Like `cut`, but past junk. The reply that is awaited has this unit and function."""
        return self.cut(data, unit)


class _Mbap(Framing):
    def cut(self, data: bytes, unit: int) -> Frame | None:
        if len(data) < _MBAP.size:
            return None
        transaction, protocol, length, sender = _MBAP.unpack_from(data)
        if protocol or not 2 <= length <= _LONGEST_PDU + 1:
            raise BadFrame(f"the reply has no Modbus TCP header ({data[:7].hex(' ')})")
        end = 6 + length
        return (end, transaction, sender, data[7:end]) if len(data) >= end else None


class _PaddedMbap(_Mbap):
    """Skips bytes that the last header has not counted."""

    def cut(self, data: bytes, unit: int) -> Frame | None:
        for start in range(len(data) - _MBAP.size - 1):
            _, protocol, length, _ = _MBAP.unpack_from(data, start)
            size = reply_size(data[start + 7], data[start + 8])
            if not protocol and size is not None and size < length <= _LONGEST_PDU + 1:
                frame = super().cut(data[start:], unit)
                return frame and (start + frame[0], *frame[1:])
        if len(data) > 2 * _LONGEST_PDU:
            raise BadFrame(f"the reply has no Modbus TCP header ({data[:7].hex(' ')})")
        return None


class _Rtu(Framing):
    def __init__(self, *, is_padded: bool) -> None:
        super().__init__(FramerRTU)
        self._is_padded = is_padded

    def cut(self, data: bytes, unit: int) -> Frame | None:
        # A transmitter that switches on an unbiased bus is often heard as one such byte.
        return self._cut_at(data, int(data[:1] in (b"\x00", b"\xff") and data[0] != unit))

    def find(self, data: bytes, unit: int, function: int) -> Frame | None:
        for start in range(len(data) - 4):
            # The data of the awaited reply is never searched, whatever it looks like.
            if data[start] == unit and data[start + 1] & ~EXCEPTION_FLAG == function:
                return self._cut_at(data, start)
            with suppress(BadFrame, BadChecksum):
                if frame := self._cut_at(data, start):
                    return frame
        return None

    def _cut_at(self, data: bytes, start: int) -> Frame | None:
        if len(data) < start + 5:
            return None
        size = reply_size(data[start + 1], data[start + 2])
        if size is None:
            raise BadFrame(f"the reply is garbled ({data[:8].hex(' ')})")
        bare_end = start + size + 3
        for end in range(bare_end, min(bare_end + _LONGEST_PADDING, len(data)) + 1):
            if FramerRTU.check_CRC(data[start : end - 2], int.from_bytes(data[end - 2 : end])):
                if end > bare_end and not self._is_padded:
                    raise BadFrame(f"the reply has extra bytes before its CRC{remedy('padding')}")
                return end, 0, data[start], data[start + 1 : end - 2]
        if len(data) < bare_end + _LONGEST_PADDING * self._is_padded:
            return None
        raise BadChecksum("the reply has a wrong CRC")


class _Ascii(Framing):
    def cut(self, data: bytes, unit: int) -> Frame | None:
        end = data.find(b"\r\n", max(data.find(b":"), 0))
        if end < 0 or b":" not in data:
            if len(data) > 2 * _LONGEST_ASCII_FRAME:
                raise BadFrame("the reply has no end")
            return None
        body = data[:end].rpartition(b":")[2]
        if not _ASCII_BODY.fullmatch(body):
            raise BadFrame("the reply is not hexadecimal text")
        message = bytes.fromhex(body.decode())
        if not FramerAscii.check_LRC(message[:-1], message[-1]):
            raise BadChecksum("the reply has a wrong LRC")
        return end + 2, 0, message[0], message[1:-1]


def framing_for(transport: Transport, *, is_padded: bool = False) -> Framing:
    if transport in (Transport.TCP, Transport.UDP):
        return (_PaddedMbap if is_padded else _Mbap)(FramerSocket)
    if transport in (Transport.ASCII, Transport.ASCII_OVER_TCP):
        return _Ascii(FramerAscii)
    return _Rtu(is_padded=is_padded)
