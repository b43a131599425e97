"""Setting a station's mode at run time, for this run or for later ones too."""

import logging
from collections.abc import Iterable

from kom.commands import IN_PROCESS, Requester
from kom.config.model import Mode
from kom.keeping import Keeper
from kom.log import ON_RECORD
from kom.stations import Station

_KEY = "mode/"

log = logging.getLogger("write")


class Modes:
    """A kept mode lasts until the next choice, or until the file's `mode` changes."""

    def __init__(self, store: Keeper) -> None:
        self._store = store

    def choose(
        self, station: Station, mode: Mode, persist: bool = False, by: Requester = IN_PROCESS
    ) -> None:
        saved = [station.config.mode.value, mode.value] if persist else None
        if self._store.memory.put(_KEY + station.full_name, saved):
            self._store.commit_soon()
        station.set_mode(mode)
        station.is_mode_persistent = persist
        lasting = ", also after a restart" if persist else ""
        log.info("%s set to %s%s, %s", station.full_name, mode, lasting, by, extra=ON_RECORD)

    def is_saved(self, station: Station) -> bool:
        return self._store.memory.is_saved(_KEY + station.full_name)

    def restore(self, stations: Iterable[Station]) -> None:
        """Before their lines start, so that a station that was stopped never goes live."""
        kept = self._store.memory.with_prefix(_KEY)
        for station in stations:
            configured, chosen = kept.get(station.full_name, (None, None))
            station.is_mode_persistent = configured == station.config.mode
            if station.is_mode_persistent:
                station.set_mode(Mode(chosen))
            elif chosen is not None:
                self._store.memory.put(_KEY + station.full_name, None)
