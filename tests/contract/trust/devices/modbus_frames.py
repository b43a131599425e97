"""A unit's side of each Modbus framing, with the ways of getting a reply wrong."""

import struct

from tests.support.modbus_bus import with_crc

_JUNK = b"\x00\xfe\x01\x17"


def cut_request(transport, buffer):
    """Returns the transaction id, the unit and the PDU."""
    if transport in ("tcp", "udp"):
        if len(buffer) < 6 or len(buffer) < 6 + buffer[5]:
            return None
        size, transaction = 6 + buffer[5], int.from_bytes(buffer[:2])
        message = buffer[6:size]
    elif transport.startswith("ascii"):
        if b"\n" not in buffer:
            return None
        size, transaction = buffer.index(b"\n") + 1, 0
        message = bytes.fromhex(buffer[1 : size - 4].decode())
    else:
        if len(buffer) < 8:
            return None
        size, transaction = 9 + buffer[6] if buffer[1] == 16 else 8, 0
        message = buffer[: size - 2]
    del buffer[:size]
    return transaction, message[0], bytes(message[1:])


def frame_reply(transport, transaction, unit, pdu, faults):
    if "long" in faults and pdu[0] <= 4:
        pdu = bytes((pdu[0], pdu[1] + 2)) + b"\xee\xee" + pdu[2:]
    if "short" in faults:
        pdu = pdu[:-1]
    if "padded" in faults:
        pdu += b"\x00\x55"
    message = bytes((0 if "unit_0" in faults else unit,)) + pdu
    if transport in ("tcp", "udp"):
        transaction = 0 if "misnumbered" in faults else transaction
        frame = struct.pack(">HHH", transaction, 0, len(message)) + message
    elif transport.startswith("ascii"):
        frame = f":{message.hex()}{-sum(message) & 0xFF:02x}\r\n".upper().encode()
    else:
        frame = with_crc(message)
    return _JUNK * ("junk" in faults) + frame + b"\x00\x00\x00" * ("trailed" in faults)
