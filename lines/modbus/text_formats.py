"""Text in registers, most significant byte first. Every function raises BadValue."""

import ipaddress
import struct

from kom.errors import BadValue
from kom.values import quoted

_FIRST_PAIR = 0x2000
"""From here up a register is two packed characters, or one in the wrong byte."""


def decode_string(data: bytes) -> str:
    text = data.partition(b"\0")[0]
    if len(text) < 2 and _is_one_a_register(data):
        raise BadValue(
            f"0x{data[:4].hex().upper()} looks like one character a register: use  format: chars"
        )
    text = text.rstrip(b" ")
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("iso-8859-1")


def _is_one_a_register(data: bytes) -> bool:
    """Other bytes after a zero are only what a longer text has left behind."""
    if data[0] == 0:
        return data[1] != 0 and not any(data[2:3])
    return any(data[2:3]) and not any(data[1::2])


def encode_string(text: str, size: int) -> bytes:
    data = text.encode()
    if len(data) > size:
        raise BadValue(f"the text takes {len(data)} bytes, and {size} fit")
    return data.ljust(size, b"\0")


def decode_chars(data: bytes) -> str:
    text = ""
    for (code,) in struct.iter_unpack(">H", data):
        if code == 0:
            break
        if code >= _FIRST_PAIR:
            cure = "use  format: string" if code & 0xFF else "change the order"
            raise BadValue(f"0x{code:04X} is not one character: {cure}")
        text += chr(code)
    return text.rstrip(" ")


def encode_chars(text: str, size: int) -> bytes:
    if unfit := [each for each in text if not 0 < ord(each) < _FIRST_PAIR]:
        raise BadValue(f"chars cannot hold {quoted(unfit[0])}")
    if len(text) > size // 2:
        raise BadValue(f"the text has {len(text)} characters, and {size // 2} fit")
    return text.encode("utf-16-be").ljust(size, b"\0")


def decode_network_address(data: bytes) -> str:
    return data.hex(":").upper() if len(data) == 6 else str(ipaddress.ip_address(data))


def encode_network_address(text: str, size: int) -> bytes:
    try:
        if size == 6:
            data = bytes.fromhex(text.replace(":", " ").replace("-", " "))
        else:
            data = ipaddress.ip_address(text).packed
    except ValueError:
        data = b""
    if len(data) != size:
        example = decode_network_address(bytes(range(1, size + 1)))
        raise BadValue(f"{quoted(text)} is not an address such as {example}")
    return data
