"""The last frame of each id."""

import asyncio
from collections.abc import Iterator
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from kom.browse import Browser, SeenPoint, SeenSource
from kom.values import PointType
from lines.can.frames import ERROR, LARGEST_ID, REMOTE, Frame, shown_id

if TYPE_CHECKING:
    from lines.can.line import CanLine

MOST_IDS = 10_000
FILTERS_OPEN_FOR = 60.0
"""Seconds after somebody has looked. Kernel filters would hide every id that has no station."""


class CanBrowser(Browser):
    def __init__(self, line: "CanLine") -> None:
        self._line = line
        self._latest: dict[int, bytes] = {}
        self._stamps: dict[int, int] = {}
        self._closing: asyncio.TimerHandle | None = None

    @property
    def wants_every_frame(self) -> bool:
        return self._closing is not None

    def note(self, frames: list[Frame], stamp: int) -> None:
        self._latest.update(frames)
        self._stamps.update(dict.fromkeys(map(itemgetter(0), frames), stamp))
        while len(self._latest) > MOST_IDS:
            del self._stamps[self._latest.popitem()[0]]
            self.dropped += 1

    def refresh(self) -> None:
        self._latest.clear()
        self._stamps.clear()
        self.dropped = 0
        self._open_filters()

    def line_settings(self) -> dict[str, Any]:
        return {"interface": self._line.config.interface, "channel": self._line.config.channel}

    def sources(self) -> Iterator[SeenSource]:
        self._open_filters()
        owners = [(m, each) for each in self._line.stations.values() for m in each.config.matches]
        stamps = self._stamps.copy()
        for can_id, data in sorted(self._latest.items()):
            if can_id & (ERROR | REMOTE):
                continue
            station = next((each for m, each in owners if can_id & m.mask == m.can_id), None)
            settings: dict[str, Any] = {"address": f"0x{can_id & LARGEST_ID:X}"}
            if can_id > LARGEST_ID:
                settings["extended"] = True
            # Nothing in a frame tells where its signals lie, so its bytes are offered as a start.
            points = [
                SeenPoint("field", f"{8 * index}|8@1+", PointType.CI, byte, f"byte{index}")
                for index, byte in enumerate(b"" if station else data)
            ]
            shown = shown_id(can_id), data.hex(" "), stamps[can_id]
            yield SeenSource("frame", *shown, station, None, settings, points)

    def _open_filters(self) -> None:
        earlier = self._closing
        self._closing = asyncio.get_running_loop().call_later(FILTERS_OPEN_FOR, self._close_filters)
        if earlier is None:
            self._line.apply_filters()
        else:
            earlier.cancel()

    def _close_filters(self) -> None:
        self._closing = None
        self._line.apply_filters()
