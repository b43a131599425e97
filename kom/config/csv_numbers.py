"""Numbers as spreadsheets save them, turned into numbers as KOM reads them."""

import re
from collections.abc import Iterable

from kom.values import quoted

# The tail is an exponent, or the unit of a duration.
_NUMBER = re.compile(r"([+-]?)([0-9.,][0-9.,' ]{0,60}?)((?:[eE][+-]?[0-9]+)? ?[a-z]{0,3})")
_EITHER_WAY = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_PLAIN = re.compile(r"[0-9]*([.,]?)[0-9]*")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,' ])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_TYPOGRAPHY = str.maketrans("\u2212\u2019", "-'")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that settles whether `1,234` is about one or about a thousand, if the file tells."""
    marks = {"."} if delimiter == "," else set()
    for cell in cells:
        number = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY))
        if number is None or _EITHER_WAY.fullmatch(number[2]):
            continue
        if plain := _PLAIN.fullmatch(number[2]):
            marks.add(plain[1])
        elif grouped := _GROUPED.fullmatch(number[2]):
            marks.add(grouped[2] or "")
    marks.discard("")
    return marks.pop() if len(marks) == 1 else None


def plain_number(cell: str, mark: str | None) -> str:
    """What is no number is left for the setting to judge. Raises ValueError if it may be two."""
    number = _NUMBER.fullmatch(cell.translate(_TYPOGRAPHY))
    if number is None:
        return cell
    sign, digits, tail = number.groups()
    if _EITHER_WAY.fullmatch(digits) and digits[-4] != mark:
        whole, rest = sign + digits[:-4], digits[-3:]
        raise ValueError(
            f"{quoted(cell)} is ambiguous, as {digits[-4]!r} may mark decimals or thousands: "
            f"write {whole}{rest}{tail} or {whole}.{rest}0{tail}"
        )
    if not _PLAIN.fullmatch(digits):
        if (grouped := _GROUPED.fullmatch(digits)) is None:
            return cell
        digits = digits.replace(grouped[1], "")
    return sign + digits.replace(",", ".") + tail
