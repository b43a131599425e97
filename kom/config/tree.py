"""Raw settings: dicts, lists and text that remember where they were written."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from kom.config.problems import Place


class Section(dict[str, Any]):
    """A mapping. Each key has a place of its own, so the keys may come from several files."""

    __slots__ = ("_places", "place")

    def __init__(self, place: Place) -> None:
        self.place = place
        # Most sections are points on one line, and do without a second dict.
        self._places: dict[str, Place] | None = None

    def put(self, key: str, value: object, place: Place) -> None:
        self[key] = value
        if self._places is not None:
            self._places[key] = place
        elif place is not self.place:
            self._places = {key: place}

    def place_of(self, key: str) -> Place:
        return self._places.get(key, self.place) if self._places else self.place

    def over(self, base: "Section") -> "Section":
        """A new section with the keys of both, in which ours win."""
        merged = Section(self.place)
        for source in (base, self):
            for key, value in source.items():
                merged.put(key, value, source.place_of(key))
        return merged


class Items(list[Any]):
    __slots__ = ("places",)

    def __init__(self) -> None:
        self.places: list[Place] = []

    def put(self, value: object, place: Place) -> None:
        self.append(value)
        self.places.append(place)


@dataclass(frozen=True, slots=True, eq=False)
class Gap:
    """Stands where no value was written. Whether that is a mistake depends on the key."""

    hint: str


BROKEN = Gap("")
"""Stands for a value whose mistake has been reported already."""


def follow(section: Section, path: Iterable[str | int]) -> tuple[Any, Place]:
    """The value at the end of a path, or as far as the path leads, and its place."""
    value: Any = section
    place = section.place
    for step in path:
        if isinstance(value, Section) and isinstance(step, str) and step in value:
            value, place = value[step], value.place_of(step)
        elif isinstance(value, Items) and str(step).isdecimal() and int(step) < len(value):
            value, place = value[int(step)], value.places[int(step)]
        elif step not in (0, "0"):  # a list of one may be written without its brackets
            break
    return value, place
