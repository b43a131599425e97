"""Reading a DBC file. cantools parses it, and none of its objects outlives the load."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kom.errors import BadValue, KomError
from kom.text import printable
from kom.values import PointType
from lines.can.frames import CLASSIC_LENGTH, EXTENDED
from lines.can.model import Meaning
from lines.can.signals import Bits, Signal

MAX_FILE_SIZE = 32 * 2**20


class DbcSignal(NamedTuple):
    signal: Signal
    meaning: Meaning = Meaning()
    unit: str | None = None
    comment: str | None = None
    initial: int | None = None

    @property
    def input_type(self) -> PointType:
        bits = self.signal.bits
        if self.unit or self.meaning.is_scaled or bits.form == "f":
            return PointType.AI
        if bits.length == 1 and bits.form == "+":
            return PointType.DI
        return PointType.TXTI if len(self.meaning.labels or ()) > 1 else PointType.CI


class DbcMessage(NamedTuple):
    name: str
    can_id: int
    length: int
    is_fd: bool
    is_j1939: bool
    cycle: float | None
    comment: str | None
    signals: dict[str, DbcSignal]

    @property
    def is_multi_frame(self) -> bool:
        return self.length > CLASSIC_LENGTH and not self.is_fd


def read_dbc(path: Path, j1939: bool | None) -> dict[str, DbcMessage]:
    """Raises KomError."""
    try:
        from cantools import database
        from cantools.errors import Error
    except ImportError:
        raise KomError("a DBC file needs cantools: pip install 'kom[dbc]'") from None
    try:
        # Not strict: real files have overlapping signals, which harm no reader.
        parsed: Any = database.load_string(_text_of(path), "dbc", strict=False)
        if j1939 is None and parsed.dbc and (kind := parsed.dbc.attributes.get("ProtocolType")):
            j1939 = kind.value == "J1939" or None
        return {message.name: _message(message, j1939) for message in parsed.messages}
    except (Error, ValueError, LookupError) as error:
        cause = printable(str(error).removeprefix("DBC: "))[:200]
        raise KomError(f"{path.name} is not a valid DBC file: {cause}") from None


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise KomError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > MAX_FILE_SIZE:
        raise KomError(f"{path.name} is larger than the limit of {MAX_FILE_SIZE >> 20} MiB")
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n")


def _message(message: Any, j1939: bool | None) -> DbcMessage:
    by_name = {signal.name: signal for signal in message.signals}
    is_j1939 = message.is_extended_frame and (
        message.protocol == "j1939" if j1939 is None else j1939
    )
    return DbcMessage(
        message.name,
        message.frame_id | (EXTENDED if message.is_extended_frame else 0),
        message.length,
        message.is_fd or (CLASSIC_LENGTH < message.length <= 64 and not is_j1939),
        is_j1939,
        message.cycle_time / 1000 if message.cycle_time else None,
        message.comment,
        {name: _signal(signal, by_name) for name, signal in by_name.items()},
    )


def _signal(signal: Any, by_name: dict[str, Any]) -> DbcSignal:
    conditions: list[tuple[Bits, frozenset[int]]] = []
    inner = signal
    while inner.multiplexer_signal is not None and inner.multiplexer_ids:
        if len(conditions) > len(by_name):
            raise ValueError(f"the multiplexers of {signal.name} select each other")
        selecting, inner = inner.multiplexer_ids, by_name[inner.multiplexer_signal]
        conditions.insert(0, (_bits(inner), frozenset(selecting)))
    bits, initial = _bits(signal), None
    if signal.raw_initial is not None:
        with suppress(BadValue, KeyError):  # a file-wide default may not fit every signal
            initial = bits.encode(signal.raw_initial)
    labels = {int(raw): str(label) for raw, label in (signal.choices or {}).items()}
    meaning = Meaning(
        float(signal.scale), float(signal.offset), signal.minimum, signal.maximum, labels or None
    )
    return DbcSignal(
        Signal(bits, tuple(conditions)), meaning, signal.unit or None, signal.comment, initial
    )


def _bits(signal: Any) -> Bits:
    form = "f" if signal.is_float else "-" if signal.is_signed else "+"
    is_little = signal.byte_order == "little_endian"
    return Bits(signal.start, signal.length, "little" if is_little else "big", form)
