"""From a file's bytes to text, however an editor or a spreadsheet has saved it."""

import codecs
from pathlib import Path

from kom.config.problems import Place, refusal

MAX_FILE_SIZE = 32 * 2**20

# The mark of UTF-32-LE starts with that of UTF-16-LE, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path) -> str:
    """Raises ConfigError."""
    start = Place(str(path), 1)
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise refusal(start, f"cannot read the file: {error.strerror}") from None
    if len(data) > MAX_FILE_SIZE:
        raise refusal(start, f"the file is larger than the limit of {MAX_FILE_SIZE >> 20} MiB")
    return decode_text(data, str(path))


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
