"""Finding a device's base address, and following its chain of models."""

import asyncio
import struct
from collections import Counter
from collections.abc import Awaitable, Callable, Container, Sequence

from kom.errors import KomError
from lines.modbus.addresses import TABLE_SIZE
from lines.modbus.pdu import (
    ACKNOWLEDGE,
    BUSY,
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    Failure,
    Refusal,
    is_from_device,
)
from lines.modbus.sunspec.definitions import Group, family_of, load_model
from lines.modbus.sunspec.layout import HEADER, Landmark, Layout, Model

Read = Callable[[int, int], Awaitable[bytes]]
"""Gives holding registers, by their start and number. Raises a Failure or LinkError."""

BASES = (40000, 0, 50000)
_MARKER, _END, _COMMON = b"SunS", 0xFFFF, 1
_IDENTITY = ("Mn", "Md", "SN")
_HEADER_TRIES = 3


class NotSunSpec(KomError):
    """The device answers, and shows no models."""


async def find_base(read: Read, bases: list[int]) -> int:
    """Silence ends the search, so that a sleeping device costs one read.

    It may only dislike the address, so `bases` is rotated for the next search.
    """
    answers = []
    for _ in range(len(bases)):
        try:
            if (data := await read(bases[0], 2)) == _MARKER:
                return bases[0]
            answers.append(f"holding:{bases[0]} holds 0x{data.hex().upper()}")
        except Failure as failure:
            if _is_busy(failure):
                raise
            if not is_from_device(failure):
                bases.append(bases.pop(0))
                raise
            answers.append(f"holding:{bases[0]} gives {failure}")
        bases.append(bases.pop(0))
    raise NotSunSpec(f"no SunSpec marker: {', '.join(sorted(answers))}")


async def walk(read: Read, base: int, max_models: int, known: Container[int] = ()) -> Layout:
    """At the `known` starts of models, silence is a failure and not the end of the chain."""
    models: list[Model] = []
    identity: list[Landmark] = []
    seen: Counter[str] = Counter()
    start, remark = base + 2, None
    while True:
        header = await _read_header(read, base, start, is_known=start in known)
        model_id, length = struct.unpack(">HH", header) if header else (0, 0)
        if model_id == _END:
            break
        if not header or not model_id:
            remark = f"the models have no end marker at holding:{start}"
        elif start + HEADER + length > TABLE_SIZE:
            remark = f"model {model_id} at holding:{start} reaches past the last address"
        elif len(models) == max_models:
            remark = f"the walk has stopped at max_models ({max_models})"
        if remark:
            break
        definition = await asyncio.to_thread(load_model, model_id)
        family = family_of(model_id, definition) if definition else f"model_{model_id}"
        seen[family] += 1
        name = family if seen[family] == 1 else f"{family}_{seen[family]}"
        counts: dict[str, Landmark] = {}
        if definition is not None:
            counts = await _read_fields(read, definition, start, length, definition.counters())
            if model_id == _COMMON:
                identity += await _read_identity(read, definition, start, length)
        numbers = tuple((key, int.from_bytes(each.data)) for key, each in counts.items())
        landmarks = Landmark(start, header), *counts.values()
        models.append(Model(model_id, start, length, name, definition, numbers, landmarks))
        start = models[-1].end
    if not models:
        raise NotSunSpec(f"no model follows the SunSpec marker at holding:{base}")
    return Layout(base, tuple(models), tuple(identity), remark)


async def are_in_place(read: Read, landmarks: Sequence[Landmark]) -> bool:
    for each in landmarks:
        if each.is_contradicted_by(each.start, await read(each.start, each.size)):
            return False
    return True


async def _read_header(read: Read, base: int, start: int, *, is_known: bool) -> bytes:
    """Empty where the device's registers end."""
    if start + HEADER > TABLE_SIZE:
        return b""
    for tries_left in reversed(range(_HEADER_TRIES)):
        try:
            return await read(start, HEADER)
        except Failure as failure:
            if _is_busy(failure):
                raise
            if _is_about_address(failure):
                break
            if is_known and not tries_left:
                raise
            await read(base, 2)  # raises if the device has gone, and not only its registers
    return b""


async def _read_fields(
    read: Read, definition: Group, start: int, length: int, names: set[str]
) -> dict[str, Landmark]:
    found, at = {}, start
    for field in definition.fields:
        if field.name in names and at + field.size <= start + HEADER + length:
            try:
                found[field.name] = Landmark(at, await read(at, field.size))
            except Failure as failure:
                if not _is_about_address(failure):
                    raise
        at += field.size
    return found


async def _read_identity(read: Read, definition: Group, start: int, length: int) -> list[Landmark]:
    """Each text up to its terminator: what lies behind that may be anything."""
    texts = await _read_fields(read, definition, start, length, set(_IDENTITY))
    return [Landmark(at, b"".join(data.partition(b"\0")[:2])) for at, data in texts.values()]


def _is_busy(failure: Failure) -> bool:
    return isinstance(failure, Refusal) and failure.code in (ACKNOWLEDGE, BUSY)


def _is_about_address(failure: Failure) -> bool:
    return isinstance(failure, Refusal) and failure.code in (ILLEGAL_ADDRESS, ILLEGAL_VALUE)
