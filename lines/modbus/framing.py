"""Frames for each transport. The only file that knows pymodbus.

Its framers build frames and checksums. Their decoders skip bad frames in silence and accept
transaction id 0, so incoming frames are cut here, by length and never by gaps.
"""

import re
import struct
from abc import ABC, abstractmethod

from pymodbus.framer import FramerAscii, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from lines.modbus.pdu import EXCEPTION_FLAG, BadChecksum, BadFrame
from lines.modbus.settings import Transport

Frame = tuple[int, int, int, bytes]
"""The bytes used, the transaction id (0 where there is none), the unit and the PDU."""

_MBAP = struct.Struct(">HHHB")
_LONGEST_PDU = 253
_LONGEST_ASCII_FRAME = 513
_ASCII_BODY = re.compile(rb"(?:[0-9A-Fa-f]{2}){3,}")


class Framing(ABC):
    def __init__(self, framer: type[FramerAscii | FramerRTU | FramerSocket]) -> None:
        self.encode = framer(DecodePDU(False)).encode

    @abstractmethod
    def cut(self, data: bytes, unit: int) -> Frame | None:
        """The first frame, or None while it is incomplete. Raises BadFrame or BadChecksum."""


class _Mbap(Framing):
    def cut(self, data: bytes, unit: int) -> Frame | None:
        if len(data) < _MBAP.size:
            return None
        transaction, protocol, length, sender = _MBAP.unpack_from(data)
        if protocol or not 2 <= length <= _LONGEST_PDU + 1:
            raise BadFrame(f"the reply has no Modbus TCP header ({data[:7].hex(' ')})")
        end = 6 + length
        return (end, transaction, sender, data[7:end]) if len(data) >= end else None


class _Rtu(Framing):
    def cut(self, data: bytes, unit: int) -> Frame | None:
        # A transmitter that switches on an unbiased bus is often heard as one such byte.
        start = int(data[:1] in (b"\x00", b"\xff") and data[0] != unit)
        if len(data) < start + 5:
            return None
        function = data[start + 1]
        if function & EXCEPTION_FLAG:
            end = start + 5
        elif 1 <= function <= 4:
            end = start + 5 + data[start + 2]
        elif function in (5, 6, 15, 16):
            end = start + 8
        elif function == 22:
            end = start + 10
        else:
            raise BadFrame(f"the reply is garbled ({data[:8].hex(' ')})")
        if len(data) < end:
            return None
        if not FramerRTU.check_CRC(data[start : end - 2], int.from_bytes(data[end - 2 : end])):
            raise BadChecksum("the reply has a wrong CRC")
        return end, 0, data[start], data[start + 1 : end - 2]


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


def framing_for(transport: Transport) -> Framing:
    if transport in (Transport.TCP, Transport.UDP):
        return _Mbap(FramerSocket)
    return _Ascii(FramerAscii) if transport is Transport.ASCII else _Rtu(FramerRTU)
