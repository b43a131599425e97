"""What a walk has found: a device's models, and the registers by which to know them again."""

from dataclasses import dataclass
from typing import NamedTuple

from lines.modbus.sunspec.definitions import Group

HEADER = 2
"""The registers before a model's data: its id and its length."""


class Landmark(NamedTuple):
    """Registers that stay the same for as long as the device and its layout do."""

    start: int
    data: bytes

    @property
    def size(self) -> int:
        return (len(self.data) + 1) // 2

    def is_contradicted_by(self, start: int, reply: bytes) -> bool:
        at = 2 * (self.start - start)
        first, end = max(at, 0), min(at + len(self.data), len(reply))
        return first < end and reply[first:end] != self.data[first - at : end - at]


@dataclass(frozen=True, slots=True)
class Model:
    id: int
    start: int
    length: int
    name: str
    """Numbered from its second occurrence on."""
    definition: Group | None
    counts: tuple[tuple[str, int], ...]
    """The values of the fields that count its repeating groups."""
    landmarks: tuple[Landmark, ...]

    @property
    def end(self) -> int:
        return self.start + HEADER + self.length


@dataclass(frozen=True, slots=True)
class Layout:
    base: int
    models: tuple[Model, ...]
    identity: tuple[Landmark, ...]
    """The maker, product and serial number in each common model."""
    remark: str | None
    """Why the walk ended, unless at the end marker."""

    def landmarks_at(self, address: int) -> tuple[Landmark, ...]:
        """What shows that this address still means the same, in the same device."""
        own = next(model for model in self.models if model.start <= address < model.end)
        owners = [each.start for each in self.models if each.id == 1 and each.start <= own.start]
        since = owners[-1] if owners else 0
        return *own.landmarks, *(each for each in self.identity if since <= each.start < own.end)

    def __str__(self) -> str:
        names = ", ".join(f"{each.id} ({each.name})" for each in self.models if each.definition)
        return f"at holding:{self.base}, the models {names or 'are all unknown'}"
