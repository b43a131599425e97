"""Reading a descriptor on the loop, in bounded batches."""

import asyncio
from abc import abstractmethod

from lines.can.frames import Frame
from lines.can.links.base import Link


class DescriptorLink(Link):
    """A quiet bus wakes the loop for each frame. A busy one is read every `read_pause`."""

    _timer: asyncio.Handle | None = None
    _descriptor: int | None = None

    @abstractmethod
    def read(self, frames: list[Frame], *, is_readable: bool) -> bool:
        """Append what waits, up to a bound, and say whether more does. Raises OSError."""

    def _after_batch(self, *, has_more: bool) -> None:
        """Its frames have been applied."""

    def start_reading(self) -> None:
        self._descriptor = self.bus.fileno()
        self.loop.add_reader(self._descriptor, self._drain, True)

    def stop_reading(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._descriptor is not None:
            self.loop.remove_reader(self._descriptor)
            self._descriptor = None

    def _drain(self, is_readable: bool) -> None:
        frames: list[Frame] = []
        has_more = False
        try:
            try:
                has_more = self.read(frames, is_readable=is_readable)
            except OSError as error:
                self.lose(error)
            self._deliver(frames)
            self._after_batch(has_more=has_more)
        except Exception as bug:  # noqa: BLE001 - raised again by serve(), for the supervisor
            self.fail(bug)
        if self._descriptor is None:
            return
        if frames or has_more:
            if is_readable:
                self.loop.remove_reader(self._descriptor)
            pause = 0 if has_more else self.config.read_pause
            self._timer = self.loop.call_later(pause, self._drain, False)
        elif not is_readable:
            self.start_reading()
