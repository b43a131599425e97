"""The sensors of which the portal holds a value. It outlasts a restart, as those values do."""

from collections.abc import Collection, Iterable
from functools import cached_property

from kom.keeping import Keeper
from lines.juconn.messages import INVALID, Reading
from lines.juconn.sensors import Ids, Sensor


class Told:
    """It is written only when a sensor comes or goes."""

    def __init__(self, store: Keeper, key: str) -> None:
        self._store, self._key = store, key

    @cached_property
    def _is_gps(self) -> dict[Ids, bool]:
        rows = self._store.memory.get(self._key, ())
        return {(controller, sensor): is_gps for controller, sensor, is_gps in rows}

    @property
    def is_on_record(self) -> bool:
        return self._store.memory.get(self._key) is not None

    def __contains__(self, ids: Ids) -> bool:
        return ids in self._is_gps

    def add(self, sensors: Iterable[tuple[Ids, Sensor]]) -> None:
        kinds = {ids: sensor.lng is not None for ids, sensor in sensors}
        if not kinds.items() <= self._is_gps.items():
            self._is_gps.update(kinds)
            self._save()

    def withdraw_all_but(self, kept: Collection[Ids]) -> list[Reading]:
        """Forget the others, and give their last readings."""
        gone = {ids: self._is_gps.pop(ids) for ids in list(self._is_gps) if ids not in kept}
        if gone:
            self._save()
        return [
            Reading(*ids, "", INVALID, "" if is_gps else None).withdrawn()
            for ids, is_gps in gone.items()
        ]

    def _save(self) -> None:
        self._store.memory.put(self._key, [[*ids, is_gps] for ids, is_gps in self._is_gps.items()])
        self._store.commit_soon()
