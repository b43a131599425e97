"""What a frame held last, so that writing one signal keeps the others."""

from collections.abc import Collection

from kom.errors import WriteFailed
from lines.can.frames import CLASSIC_LENGTH, length_for
from lines.can.model import FrameConfig
from lines.can.signals import Bits, Signal

_Page = tuple[Signal, ...]
"""The signals that one choice of the multiplexers puts in the frame."""


class FrameImage:
    def __init__(self, config: FrameConfig, inputs: Collection[Signal]) -> None:
        self._config = config
        self._multiplexers = {bits for signal in config.layout for bits, _ in signal.conditions}
        self._needed = length_for(max(signal.size for signal in config.layout))
        # In J1939, all ones say "not available" or "take no action".
        self._blank = b"\x00" if config.pgn is None else b"\xff"
        is_defined = config.start_data is not None or config.pgn is not None
        self._never_guessed = frozenset(() if is_defined else inputs)
        self._patterns: dict[Signal, int] = {}
        self._pages: dict[_Page, bytes] = {}
        self._chosen: dict[Bits, int] = {}
        self._has_readings = False

    def received(self, data: bytes) -> None:
        self._has_readings = True
        self.sent(data)

    def sent(self, data: bytes) -> None:
        chosen = {bits: bits.extract(data) for bits in self._multiplexers if bits.size <= len(data)}
        page = self._page(chosen)
        self._chosen |= chosen
        self._pages[page] = data + self._pages.get(page, b"")[len(data) :]
        for signal in page:
            if signal.size <= len(data):
                self._patterns[signal] = signal.bits.extract(data)

    def drop_readings(self) -> None:
        """The device has been away, so what it last said may no longer hold."""
        if self._has_readings:
            self._has_readings = False
            self._patterns, self._pages, self._chosen = {}, {}, {}

    def with_signal(self, written: Signal, pattern: int) -> bytes:
        """The frame to send. The image stays as it is until it is told `sent`."""
        chosen = {bits: self._multiplexer(bits) for bits in self._multiplexers}
        for bits, selecting in written.conditions:
            if chosen[bits] not in selecting:
                chosen[bits] = min(selecting)
        if written.bits in chosen:
            chosen[written.bits] = pattern
        page = self._page(chosen)
        data = self._background(self._pages.get(page, b""))
        # What has really been on the bus goes last, to win where signals overlap.
        for source in (self._config.layout, self._patterns):
            for signal in page:
                if (kept := source.get(signal)) is not None and signal.size <= len(data):
                    data = signal.bits.insert(data, kept)
        self._refuse_guesses(page, written, len(data))
        for signal in page:
            for bits, _ in signal.conditions:
                data = bits.insert(data, chosen[bits])
        return written.bits.insert(data, pattern)

    def _page(self, chosen: dict[Bits, int]) -> _Page:
        return tuple(signal for signal in self._config.layout if signal.is_selected(chosen))

    def _multiplexer(self, bits: Bits) -> int:
        start = self._config.layout.get(Signal(bits))
        return self._chosen.get(
            bits, bits.extract(self._background(b"")) if start is None else start
        )

    def _background(self, last: bytes) -> bytes:
        config = self._config
        length = config.length or length_for(max(len(last) or CLASSIC_LENGTH, self._needed))
        if not config.fd:
            length = min(length, CLASSIC_LENGTH)
        start = config.start_data or self._blank * length
        return (last + start[len(last) :])[:length]

    def _refuse_guesses(self, page: _Page, written: Signal, length: int) -> None:
        overwritten = int.from_bytes(written.bits.insert(bytes(length), written.bits.mask))
        for signal in self._never_guessed.intersection(page).difference(self._patterns):
            bits = signal.bits
            if self._config.layout[signal] is not None or bits in self._multiplexers:
                continue
            if int.from_bytes(bits.insert(bytes(length), bits.mask)) & ~overwritten:
                raise WriteFailed(
                    f"the frame also holds the input at {bits}, whose value is not known;"
                    " wait for the device's frame, or give the station start_data"
                )
