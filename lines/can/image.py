"""What a frame held last, so that writing one signal keeps the others."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from kom.errors import WriteFailed
from kom.neighbours import Neighbours
from lines.can.frames import CLASSIC_LENGTH, length_for
from lines.can.model import FrameConfig
from lines.can.own_writes import OwnWrites
from lines.can.signals import Bits, Signal

_Page = tuple[Signal, ...]
"""The signals that one choice of the multiplexers puts in the frame."""


class Draft(NamedTuple):
    data: bytes
    carried: list[Signal]
    """The other signals in it."""
    lost: list[Signal]
    """Those of them that are commanded to a value which is not known. They forbid sending it."""


class FrameImage:
    def __init__(
        self, config: FrameConfig, inputs: Collection[Signal], own: OwnWrites | None = None
    ) -> None:
        self.inputs = inputs
        self.outputs: Collection[Signal] = ()
        self.held: Collection[Signal] = ()
        self.without_marker: Collection[Signal] = ()
        """Outputs for which all ones is a value like any other."""
        self._own = own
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
                if self._own is not None:
                    self._own.keep(signal, signal.bits.extract(data))

    def doubt(self, written: Signal) -> None:
        """Its write may or may not have reached the bus, or must not be repeated."""
        self._last_report = None
        self._signals.forget(written)
        self._in_doubt.add(written)
        if self._own is not None:
            self._own.lose(written)

    def forget(self) -> None:
        """After an outage. KOM's own writes stay, unless a device may have changed them."""
        if self._own is not None and (self._config.listens or self._has_readings):
            self._own.patterns.clear()
        self._signals.forget()
        self._pages, self._chosen, self._reported, self._in_doubt = {}, {}, set(), set()
        self._last_report, self._has_readings = None, False

    def drop_readings(self) -> None:
        """The device has been away. What has been written since it left still counts."""
        if self._has_readings:
            self.forget()

    def known(self, signal: Signal) -> int | None:
        pattern = self._signals.get(signal)
        return self._unreported().get(signal) if pattern is None else pattern

    def is_lost(self, signal: Signal) -> bool:
        """It has been commanded, and nothing tells to what."""
        if signal in self._in_doubt:
            return True
        if signal not in self.outputs or self.known(signal) is not None:
            return False
        return signal in self.held or (self._own is not None and self._own.may_include(signal))

    def signals_in(self, data: bytes) -> _Page:
        chosen = {bits: bits.extract(data) for bits in self._multiplexers if bits.size <= len(data)}
        return tuple(signal for signal in self._page(chosen) if signal.size <= len(data))

    def with_signal(self, written: Signal, pattern: int, invalid: Collection[Signal] = ()) -> bytes:
        """The frame to send. `invalid` are the signals whose points have no valid value."""
        draft = self.draft(written, pattern, invalid, {})
        if draft.lost:
            raise WriteFailed(f"the frame also holds the unknown signal at {draft.lost[0].bits}")
        return draft.data

    def draft(
        self,
        written: Signal,
        pattern: int,
        invalid: Collection[Signal],
        offered: Mapping[Signal, int],
    ) -> Draft:
        """The same, with the values of other writes that are `offered` to go with it."""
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
        start = {signal: self._config.layout[signal] for signal in fitting}
        latest = {signal: self._signals.get(signal) for signal in fitting}
        for patterns in (start, self._unreported(), latest, offered):
            for signal, kept in patterns.items():
                if kept is not None and signal.size <= len(data) and signal.is_selected(chosen):
                    data = signal.bits.insert(data, kept)
        asked = _covered(written.bits, len(data))
        carried = [s for s in fitting if _covered(s.bits, len(data)) & ~asked or s in offered]
        for signal in offered.keys() & carried:
            asked |= _covered(signal.bits, len(data))
        lost, is_j1939 = [], self._config.pgn is not None
        for signal in carried:
            bits = signal.bits
            if bits in self._multiplexers or not _covered(bits, len(data)) & ~asked:
                continue
            if self.is_lost(signal):
                if is_j1939 and signal not in self.without_marker:
                    data = bits.insert(data, bits.mask)
                else:
                    lost.append(signal)
            elif ignorance := self._ignorance(signal, invalid):
                if not is_j1939:
                    raise WriteFailed(f"the frame also holds the signal at {bits}, {ignorance}")
                data = bits.insert(data, bits.mask)
        for signal in page:
            for bits, _ in signal.conditions:
                data = bits.insert(data, chosen[bits])
        return Draft(written.bits.insert(data, pattern), carried, lost)

    def _unreported(self) -> Mapping[Signal, int]:
        """KOM's last writes, where no device reports the frame."""
        return {} if self._own is None or self._config.listens else self._own.patterns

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
        start = self._unreported().get(Signal(bits), self._config.layout.get(Signal(bits)))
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
