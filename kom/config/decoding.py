"""From a file's bytes to text, however an editor or a spreadsheet has saved it."""

import codecs
import re
from pathlib import Path

from kom.config.problems import Place, Report, refusal

MAX_FILE_SIZE = 32 * 2**20

# The mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DOS_END_OF_FILE = "\x1a"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Bytes that Windows-1250 and Windows-1252 read differently, or not at all.
_DISPUTED = bytes(
    byte
    for byte in range(128, 256)
    if bytes([byte]).decode("cp1250", "replace") != bytes([byte]).decode("cp1252", "ignore")
)
_UNCERTAIN = re.compile(b"[" + _DISPUTED + b"]|\xc2[\xa0-\xbf]|\xe2[\x80-\xbf]{2}")


def read_bytes(path: Path, named_at: Place | None = None) -> bytes:
    """Raises ConfigError, at the place that names the file if there is one."""
    place, name = (named_at, str(path)) if named_at else (Place(str(path), 1), "the file")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise refusal(place, f"cannot read {name}: {error.strerror}") from None
    except UnicodeEncodeError:
        raise refusal(place, f"cannot read {name}: its name needs a UTF-8 locale") from None
    if len(data) > MAX_FILE_SIZE:
        raise refusal(place, f"{name} is larger than the limit of {MAX_FILE_SIZE >> 20} MiB")
    return data


def decode_spreadsheet(data: bytes, file: str, code_page: str | None, report: Report) -> str:
    """Like `decode_text`, but a file that is not Unicode may be in a code page."""
    if data.startswith(_WORKBOOK_MARKS):
        raise refusal(Place(file, 1), "this is a workbook, not CSV", "save the sheet as CSV UTF-8")
    is_marked = data.startswith(codecs.BOM_UTF8) or _encoding_of(data) != "utf-8"
    if is_marked or (fault := _first_fault(data, "utf-8")) is None:
        return decode_text(data, file)
    hint = "save the file as CSV UTF-8, or give the station  points_csv_encoding: windows-1250"
    hint += "  or whichever code page the file has"
    if code_page is None:
        if uncertain := _UNCERTAIN.search(data):
            message = "the file is not UTF-8, and this row reads differently in each code page"
            raise refusal(_place_of(data, uncertain.start(), file), message, hint)
        message = "the file is not UTF-8; it is read as Windows-1250 or 1252, which agree on it"
        report.add(_place_of(data, fault, file), message, hint, is_note=True)
    elif (fault := _first_fault(data, code_page)) is not None:
        raise refusal(_place_of(data, fault, file), f"this row is not valid {code_page}", hint)
    return _with_plain_line_ends(data.decode(code_page or "cp1252").removesuffix(_DOS_END_OF_FILE))


def _first_fault(data: bytes, encoding: str) -> int | None:
    try:
        data.decode(encoding)
    except UnicodeDecodeError as error:
        return error.start
    return None


def _place_of(data: bytes, offset: int, file: str) -> Place:
    return Place(file, len(data[: offset + 1].splitlines()))


def decode_text(data: bytes, file: str) -> str:
    """Text with `\\n` for every line end and no byte-order mark. Raises ConfigError."""
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = _with_plain_line_ends(data[: error.start].decode(encoding, "replace"))
        cause = "a legacy code page such as Windows-1250" if encoding == "utf-8" else "damage"
        raise refusal(
            Place(file, before.count("\n") + 1),
            f"this line is not valid {encoding[:6].upper()}, which suggests {cause}",
            "save the file with the encoding UTF-8",
        ) from None
    return _with_plain_line_ends(text.lstrip("\ufeff").removesuffix(_DOS_END_OF_FILE))


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of the ASCII characters give a wide encoding away.
    sample = data[:4096]
    if sample.count(0) * 8 <= len(sample):
        return "utf-8"
    if sample[2:4] == b"\0\0":
        return "utf-32-le"
    if sample[:2] == b"\0\0":
        return "utf-32-be"
    return "utf-16-be" if sample[::2].count(0) > sample[1::2].count(0) else "utf-16-le"


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
