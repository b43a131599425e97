"""Pickling a site with its stations' and points' settings in columns.

Unpickled one by one, each would leave a hole of its own size in the driver's memory.
"""

import pickle
from dataclasses import fields
from io import BytesIO
from typing import IO, Any

from kom.config.model import PointConfig, StationConfig


class _Packer(pickle.Pickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.settings: list[Any] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, item: object) -> int | None:
        if not isinstance(item, PointConfig | StationConfig):
            return None
        if id(item) not in self._places:
            self._places[id(item)] = len(self.settings)
            self.settings.append(item)
        return self._places[id(item)]


class _Unpacker(pickle.Unpickler):
    settings: list[Any]

    def persistent_load(self, place: Any) -> object:
        return self.settings[place]


def pack(site: object) -> bytes:
    rest = BytesIO()
    packer = _Packer(rest)
    packer.dump(site)
    kinds, columns = list(map(type, packer.settings)), {}
    for kind in set(kinds):
        own = [each for each in packer.settings if type(each) is kind]
        columns[kind] = {
            key.name: [getattr(each, key.name) for each in own] for key in fields(kind)
        }
    return pickle.dumps((kinds, columns)) + rest.getvalue()


def unpack(pipe: IO[bytes]) -> Any:
    """`pipe` must come from our own process: a pickle can run code."""
    kinds, columns = pickle.load(pipe)
    settings = list(map(object.__new__, kinds))
    while columns:
        kind, table = columns.popitem()
        own = [each for each in settings if type(each) is kind]
        for key, column in table.items():
            for each, value in zip(own, column, strict=True):
                object.__setattr__(each, key, value)
    unpacker = _Unpacker(pipe)
    unpacker.settings = settings
    return unpacker.load()
