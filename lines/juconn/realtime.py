"""Sampling the realtime sections into the outbox, whether or not the portal is there."""

import asyncio
from typing import Any, NoReturn

import orjson

from kom import times
from kom.errors import BadValue
from kom.keeping import Keeper, KeptOutbox, Record
from kom.values import PointType, to_boolean, to_text
from lines.juconn.gateway import Gateway
from lines.juconn.messages import INVALID, STATELESS, VALID, Reading
from lines.juconn.paths import Tree, is_trusted, shown
from lines.juconn.sensors import HYSTERESIS, ON_REQUEST, Ids, Section, Sensor, numbered

_ID_RESERVE = 100_000
"""Message ids are reserved in blocks, so that they rise across restarts at no cost in flash."""


def unpacked(record: Record) -> tuple[int, list[Reading]]:
    """The message id and the readings. This layout is part of the store's format."""
    message_id, rows = orjson.loads(record.value)
    return message_id, [Reading(*row) for row in rows]


class Realtime:
    def __init__(self, gateway: Gateway, outbox: KeptOutbox, store: Keeper, key: str) -> None:
        self._gateway, self._outbox, self._store = gateway, outbox, store
        self._memory, self._key = store.memory, f"{key}/message_id"
        self._last_id: int | None = None
        self._last_sent: dict[tuple[int, Ids], Reading] = {}

    async def run(self) -> None:
        """For the sections as they are now."""
        self._last_sent.clear()
        async with asyncio.TaskGroup() as group:
            for number, section in numbered(self._gateway.settings.realtime).items():
                if section.send_time != ON_REQUEST:
                    group.create_task(self._keep_sampling(number, section))

    async def send_now(self, number: int, section: Section) -> None:
        self._queue(number, await self._read(section))

    async def _keep_sampling(self, number: int, section: Section) -> NoReturn:
        loop = asyncio.get_running_loop()
        period = section.send_time if isinstance(section.send_time, float) else section.update_rate
        due = loop.time() + min(period, 3.0)  # by then the lines have had their first readings
        while True:
            await asyncio.sleep(due - loop.time())
            if not self._gateway.is_sampling:
                due = loop.time() + min(period, 1.0)
                continue
            pairs = await self._read(section)
            if section.send_time == HYSTERESIS:
                pairs = [pair for pair in pairs if self._has_moved(number, *pair)]
            self._queue(number, pairs)
            due += period * (1 + (loop.time() - due) // period)

    def _has_moved(self, number: int, sensor: Sensor, now: Reading) -> bool:
        last = self._last_sent.get((number, sensor.ids))
        if last is None or last.state != now.state:
            return True
        pairs = (last.value, now.value), (last.longitude, now.longitude)
        return any(_differ(old, new, sensor.hysteresis) for old, new in pairs)

    def _queue(self, number: int, pairs: list[tuple[Sensor, Reading]]) -> None:
        if not pairs:
            return
        self._last_sent.update(((number, sensor.ids), reading) for sensor, reading in pairs)
        rows = [tuple(_typed(sensor, reading)) for sensor, reading in pairs]
        text = orjson.dumps([self._next_id(), rows]).decode()
        self._outbox.add(f"Realtime{number}", PointType.TXTI, times.now(), text)

    def _next_id(self) -> int:
        reserved = self._memory.get(self._key, 0)
        self._last_id = (reserved if self._last_id is None else self._last_id) + 1
        if self._last_id + _ID_RESERVE // 2 > reserved:
            self._memory.put(self._key, self._last_id + _ID_RESERVE)
            self._store.commit_soon()
        return self._last_id

    async def _read(self, section: Section) -> list[tuple[Sensor, Reading]]:
        sensors = section.sensors.values()
        paths = [
            each for one in sensors for each in (one.source, one.lng) if each and each[0] == "/"
        ]
        needs_facts = any(self._gateway.paths.point_at(path) is None for path in paths)
        facts = await self._gateway.read_facts() if needs_facts else {}
        return [(sensor, self._reading(sensor, facts)) for sensor in sensors]

    def _reading(self, sensor: Sensor, facts: Tree) -> Reading:
        value, state = self._value(sensor.source, facts)
        if sensor.lng is None:
            return Reading(*sensor.ids, value, state)
        longitude, its_state = self._value(sensor.lng, facts)
        if INVALID in (state, its_state):
            value = longitude = ""
        return Reading(*sensor.ids, value, STATELESS, longitude)

    def _value(self, source: str, facts: Tree) -> tuple[Any, int]:
        gateway, is_path = self._gateway, source.startswith("/")
        point = gateway.paths.point_at(source) if is_path else gateway.table.get(source)
        if point is not None:
            state = STATELESS if point.config.is_local else VALID
            return shown(point), state if is_trusted(point) else INVALID
        fact = gateway.paths.fact_at(source, facts) if is_path else None
        return ("", INVALID) if fact is None else (fact, STATELESS)


def _differ(old: Any, new: Any, hysteresis: float) -> bool:
    if type(old) in (int, float) and type(new) in (int, float) and old != new:
        # 0.3 - 0.1 is a little under 0.2.
        return bool(abs(new - old) >= hysteresis * (1 - 1e-9))
    return bool(old != new)


def _typed(sensor: Sensor, reading: Reading) -> Reading:
    value = reading.value
    if sensor.type == "switch" and value != "":
        try:
            return reading._replace(value=to_boolean(value))
        except BadValue:
            return reading._replace(state=INVALID)
    value = int(value) if isinstance(value, bool) else value
    return reading._replace(value=to_text(value) if sensor.type == "custom" else value)
