"""What a frame held last, so that writing one signal keeps the others."""

from collections.abc import Collection

from kom.errors import WriteFailed
from kom.neighbours import Neighbours
from lines.can.frames import CLASSIC_LENGTH, length_for
from lines.can.model import FrameConfig
from lines.can.signals import Bits, Signal

_Page = tuple[Signal, ...]
"""The signals that one choice of the multiplexers puts in the frame."""


class FrameImage:
    def __init__(self, config: FrameConfig, inputs: Collection[Signal]) -> None:
        self.inputs = inputs
        self._config = config
        self._multiplexers = {bits for signal in config.layout for bits, _ in signal.conditions}
        self._largest = max(signal.size for signal in config.layout)
        self._needed = length_for(self._largest)
        # In J1939, all ones say "not available" or "take no action".
        self._blank = b"\x00" if config.pgn is None else b"\xff"
        self._signals: Neighbours[Signal, int] = Neighbours()
        self._pages: dict[_Page, bytes] = {}
        """For the bits that belong to no known signal."""
        self._chosen: dict[Bits, int] = {}
        self._reported: set[Signal] = set()
        self._in_doubt: set[Signal] = set()
        self._last_report: bytes | None = None
        self._has_readings = False

    def received(self, data: bytes) -> None:
        if data == self._last_report:
            return
        self._last_report, self._has_readings = data, True
        signals = self._keep(data)
        for signal in signals:
            self._signals.reported(signal, signal.bits.extract(data))
        self._reported.update(signals)
        if self._in_doubt:
            self._in_doubt.difference_update(signals)

    def wrote(self, written: Signal, data: bytes, seconds: float) -> None:
        """For that long, a report that still has the old value does not undo the write."""
        self._last_report = None
        changed = _covered(written.bits, len(data))
        for signal in self._keep(data):
            if _covered(signal.bits, len(data)) & changed:
                self._signals.wrote(signal, signal.bits.extract(data), seconds)
                self._reported.discard(signal)
                self._in_doubt.discard(signal)

    def doubt(self, written: Signal) -> None:
        """Its write may or may not have reached the bus."""
        self._last_report = None
        self._signals.forget(written)
        self._in_doubt.add(written)

    def forget(self) -> None:
        """After an outage, the next frame is built as the first one was."""
        self._signals.forget()
        self._pages, self._chosen, self._reported, self._in_doubt = {}, {}, set(), set()
        self._last_report, self._has_readings = None, False

    def drop_readings(self) -> None:
        """The device has been away. What has been written since it left still counts."""
        if self._has_readings:
            self.forget()

    def with_signal(self, written: Signal, pattern: int, invalid: Collection[Signal] = ()) -> bytes:
        """The frame to send. `invalid` are the signals whose points have no valid value."""
        chosen = {bits: self._multiplexer(bits) for bits in self._multiplexers}
        for bits, selecting in written.conditions:
            if chosen[bits] not in selecting:
                chosen[bits] = min(selecting)
        if written.bits in chosen:
            chosen[written.bits] = pattern
        page = self._page(chosen)
        data = self._background(self._pages.get(page, b""))
        fitting = [signal for signal in page if signal.size <= len(data)]
        # What has really been on the bus goes last, to win where signals overlap.
        for pattern_of in (self._config.layout.get, self._signals.get):
            for signal in fitting:
                if (kept := pattern_of(signal)) is not None:
                    data = signal.bits.insert(data, kept)
        overwritten = _covered(written.bits, len(data))
        for signal in fitting:
            bits = signal.bits
            is_carried = bits not in self._multiplexers and _covered(bits, len(data)) & ~overwritten
            if is_carried and (ignorance := self._ignorance(signal, invalid)):
                if self._config.pgn is None:
                    raise WriteFailed(f"the frame also holds the signal at {bits}, {ignorance}")
                data = bits.insert(data, bits.mask)
        for signal in page:
            for bits, _ in signal.conditions:
                data = bits.insert(data, chosen[bits])
        return written.bits.insert(data, pattern)

    def _keep(self, data: bytes) -> _Page:
        """Remember the frame's page, and return the signals in it."""
        chosen = {bits: bits.extract(data) for bits in self._multiplexers if bits.size <= len(data)}
        page = self._page(chosen)
        self._chosen |= chosen
        self._pages[page] = data + self._pages.get(page, b"")[len(data) :]
        if len(data) >= self._largest:
            return page
        return tuple(signal for signal in page if signal.size <= len(data))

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

    def _ignorance(self, signal: Signal, invalid: Collection[Signal]) -> str | None:
        """Why sending the signal along would be a guess."""
        if signal in self._in_doubt:
            return "whose last write may or may not have taken effect; write it first"
        if signal in self._reported and signal in invalid:
            return "whose value is not valid; wait for the device's frame"
        config = self._config
        has_start = config.start_data is not None or config.layout[signal] is not None
        if signal in self.inputs and not has_start and self._signals.get(signal) is None:
            return (
                "an input whose value is not known;"
                " wait for the device's frame, or give the station start_data"
            )
        return None


def _covered(bits: Bits, length: int) -> int:
    return int.from_bytes(bits.insert(bytes(length), bits.mask))
