"""What manuals call the formats, and how they write a field of bits."""

import re

from kom.config.fields import Choice, UnknownChoice, one_of, scalar
from kom.values import quoted
from lines.modbus.formats import BitField, Format

_SPELLINGS = {
    Format.U16: "word ushort unsigned_short enum16 bitfield16 bitmap16 acc16",
    Format.I16: "short signed_short sunssf",
    Format.U32: "dword double_word udint enum32 bitfield32 bitmap32 acc32",
    Format.I32: "dint",
    Format.U64: "qword lword ulint acc64",
    Format.I64: "lint",
    Format.F16: "float16 fp16 half",
    Format.F32: "float32 fp32 real32 float real single",
    Format.F64: "float64 fp64 real64 double lreal",
    Format.STRING: "str ascii utf8",
    Format.MAC: "eui48",
}
_UNSIGNED = "uint{} int{}u unsigned{} unsigned_int{}"
_SIGNED = "int{} sint{} int{}s s{} signed{} signed_int{}"
_AMBIGUOUS = {
    "int integer signed signed_int": "i16 or i32",
    "uint unsigned unsigned_int unsigned_integer": "u16 or u32",
    "long signed_long": "i32 or i64",
    "ulong unsigned_long": "u32 or u64",
    "sint": "i16, or one byte of a register with  bits",
    "byte usint u8 uint8": "u16 with  bits: 0-7  or  bits: 8-15",
    "bcd": "bcd16 or bcd32",
    "mod10 mod10k m10k": "mod10k32 or mod10k64",
    "ieee754": "f32 or f64",
    "char text": "string (two characters a register) or chars (one)",
}


def _aliases() -> dict[str, Format]:
    aliases = {name: form for form, names in _SPELLINGS.items() for name in names.split()}
    for width in ("16", "32", "48", "64"):
        for prefix, names in (("u", _UNSIGNED), ("i", _SIGNED)):
            aliases |= dict.fromkeys(names.replace("{}", width).split(), Format(prefix + width))
    return aliases


_KNOWN: Choice = one_of(Format, _aliases())


def _choose(raw: object) -> Format:
    try:
        form: Format = _KNOWN.choose(raw)
    except UnknownChoice:
        spelling = re.sub("[ -]", "_", scalar(raw).lower())
        for names, choices in _AMBIGUOUS.items():
            if spelling in names.split():
                raise ValueError(
                    f"{quoted(raw)} differs from vendor to vendor: write {choices}"
                ) from None
        raise
    return form


FORMAT_CHOICE = Choice(_choose, _KNOWN.spellings)


def to_bit_field(raw: object) -> BitField:
    """Manuals write the ends in either order."""
    if isinstance(raw, BitField):
        return raw
    text = "" if isinstance(raw, list) else scalar(raw).strip()
    ends = re.fullmatch(r"([0-9]{1,2})(?: *(?:[-:\u2013]|\.\.) *([0-9]{1,2}))?", text)
    if ends is None:
        raise ValueError(f"{quoted(raw)} is not a range of bits such as 4-7")
    return BitField(*sorted((int(ends[1]), int(ends[2] or ends[1]))))
