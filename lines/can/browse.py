"""The last frame of each id."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from typing import Any

from kom.browse import Browser, SeenSource
from lines.can.dbc import read_dbc
from lines.can.frames import ERROR, REMOTE, Frame
from lines.can.model import CanStation
from lines.can.offers import Offers
from lines.can.settings import CanLineConfig

MOST_IDS = 10_000
FILTERS_OPEN_FOR = 60.0
"""Seconds after somebody has looked. Kernel filters would hide every id that has no station."""


class CanBrowser(Browser):
    def __init__(
        self,
        config: Callable[[], CanLineConfig],
        stations: Callable[[], Mapping[str, CanStation]],
        apply_filters: Callable[[], None],
    ) -> None:
        """The settings and the stations are asked for each time, as a reload replaces them."""
        self._config = config
        self._stations = stations
        self._apply_filters = apply_filters
        self._latest: dict[int, bytes] = {}
        self._stamps: dict[int, int] = {}
        self._closing: asyncio.TimerHandle | None = None
        self._offers = Offers(config(), {})
        self._offers_for: object = None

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
        self._offers_for = None
        self._open_filters()

    async def prepare(self) -> None:
        config = self._config()
        if config.dbc is not None and self._offers_for is not config:
            messages = await asyncio.to_thread(read_dbc, config.dbc, config.j1939)
            self._offers, self._offers_for = Offers(config, messages), config

    def line_settings(self) -> dict[str, Any]:
        config = self._config()
        optional = {"fd": config.fd or None, "dbc": config.dbc and config.dbc.absolute()}
        settings: dict[str, Any] = {"interface": config.interface, "channel": config.channel}
        settings |= optional | {"j1939": config.j1939}
        return {key: value for key, value in settings.items() if value is not None}

    def implied_stations(self) -> dict[str, dict[str, Any]]:
        return self._offers.implied_stations(self._stations())

    def sources(self) -> Iterator[SeenSource]:
        self._open_filters()
        owners = [(m, each) for each in self._stations().values() for m in each.config.matches]
        stamps = self._stamps.copy()
        for can_id, data in sorted(self._latest.items()):
            if not can_id & (ERROR | REMOTE):
                station = next((each for m, each in owners if can_id & m.mask == m.can_id), None)
                yield self._offers.seen(can_id, data, stamps[can_id], station)

    def _open_filters(self) -> None:
        earlier = self._closing
        self._closing = asyncio.get_running_loop().call_later(FILTERS_OPEN_FOR, self._close_filters)
        if earlier is None:
            self._apply_filters()
        else:
            earlier.cancel()

    def _close_filters(self) -> None:
        self._closing = None
        self._apply_filters()
