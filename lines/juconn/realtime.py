"""Sampling the realtime sections into the outbox, whether or not the portal is there."""

import asyncio
from collections.abc import Collection
from math import inf
from typing import Any, NoReturn

import orjson

from kom import times
from kom.errors import BadValue
from kom.keeping import Keeper, KeptOutbox, Record
from kom.points import Point
from kom.values import PointType, to_boolean, to_text
from lines.juconn.gateway import Gateway
from lines.juconn.messages import INVALID, STATELESS, VALID, Reading
from lines.juconn.paths import Tree, is_trusted, shown
from lines.juconn.sensors import HYSTERESIS, ON_REQUEST, Ids, Section, Sensor, numbered
from lines.juconn.told import Told

_ID_RESERVE = 100_000
"""Message ids are reserved in blocks, so that they rise across restarts at no cost in flash."""
SETTLE = 3.0
"""Seconds after which the lines have had their first readings."""
WATCH_EVERY = 1.0

_Trust = tuple[bool | None, ...]
"""For each source of a sensor: whether KOM vouches for it. None for a fact of the host."""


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
        self._last_trust: dict[tuple[int, Ids], _Trust] = {}
        self._told = Told(store, f"{key}/told")
        self._next_to_arrive: int | None = None
        self._is_restatement_due = asyncio.Event()

    async def run(self) -> None:
        """For the sections as they are now."""
        self._forget_what_was_sent()
        sections = numbered(self._gateway.settings.realtime)
        sensors = {each.ids: each for one in sections.values() for each in one.sensors.values()}
        if self._memory.get(self._key) and not self._told.is_on_record:
            self._told.add(sensors.items())  # an older store does not say which were sent
        async with asyncio.TaskGroup() as group:
            group.create_task(self._withdraw_all_but(sensors))
            group.create_task(self._keep_restating(sections))
            for number, section in sections.items():
                if section.send_time != ON_REQUEST:
                    group.create_task(self._keep_sampling(number, section))
                if _period(section) > SETTLE:
                    group.create_task(self._keep_watching(number, section))

    async def send_now(self, number: int, section: Section) -> None:
        self._queue(number, await self._read(section.sensors.values()))

    def restate(self) -> None:
        """Send every section, changed or not."""
        self._is_restatement_due.set()

    def note_delivered(self, records: list[Record]) -> None:
        """A gap in the ids is a message that was dropped, whose values the portal still lacks."""
        for message_id, _ in map(unpacked, records):
            if self._next_to_arrive is not None and message_id >= self._next_to_arrive:
                if message_id > self._next_to_arrive:
                    self._forget_what_was_sent()
                self._next_to_arrive = message_id + 1

    def _forget_what_was_sent(self) -> None:
        self._last_sent.clear()
        self._last_trust.clear()

    async def _withdraw_all_but(self, kept: Collection[Ids]) -> None:
        while not self._gateway.is_sampling:
            await asyncio.sleep(WATCH_EVERY)
        if readings := self._told.withdraw_all_but(kept):
            self._add("Realtime", readings)

    async def _keep_restating(self, sections: dict[int, Section]) -> NoReturn:
        while True:
            await self._is_restatement_due.wait()
            self._is_restatement_due.clear()
            for number, section in sections.items() if self._gateway.is_sampling else ():
                await self.send_now(number, section)

    async def _keep_watching(self, number: int, section: Section) -> NoReturn:
        """What the portal holds must not pass for valid until a distant cycle or request."""
        sensors = {sensor.ids: sensor for sensor in section.sensors.values()}

        def is_outdated(ids: Ids) -> bool:
            if (last := self._last_trust.get((number, ids))) is None:
                return ids in self._told
            if section.send_time == ON_REQUEST and False in last:
                return False
            return last != self._trust(sensors[ids])

        await asyncio.sleep(SETTLE)
        while True:
            await asyncio.sleep(WATCH_EVERY)
            if self._gateway.is_sampling:
                outdated = [sensors[ids] for ids in filter(is_outdated, sensors)]
                self._queue(number, await self._read(outdated))

    async def _keep_sampling(self, number: int, section: Section) -> NoReturn:
        loop, period = asyncio.get_running_loop(), _period(section)
        due = loop.time() + min(period, SETTLE)
        while True:
            await asyncio.sleep(due - loop.time())
            if not self._gateway.is_sampling:
                due = loop.time() + min(period, 1.0)
                continue
            pairs = await self._read(section.sensors.values())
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
        sent = [((each.controller, each.sensor), sensor, each) for sensor, each in pairs]
        for ids, sensor, reading in sent:
            self._last_sent[number, ids] = reading
            self._last_trust[number, ids] = self._trust(sensor)
        self._add(f"Realtime{number}", [_typed(sensor, reading) for sensor, reading in pairs])
        self._told.add((ids, sensor) for ids, sensor, _ in sent)

    def _add(self, name: str, readings: list[Reading]) -> None:
        message_id = self._next_id()
        self._next_to_arrive = self._next_to_arrive or message_id
        text = orjson.dumps([message_id, list(map(tuple, readings))]).decode()
        self._outbox.add(name, PointType.TXTI, times.now(), text)

    def _next_id(self) -> int:
        reserved = self._memory.get(self._key, 0)
        self._last_id = (reserved if self._last_id is None else self._last_id) + 1
        if self._last_id + _ID_RESERVE // 2 > reserved:
            self._memory.put(self._key, self._last_id + _ID_RESERVE)
            self._store.commit_soon()
        return self._last_id

    async def _read(self, sensors: Collection[Sensor]) -> list[tuple[Sensor, Reading]]:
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

    def _point(self, source: str) -> Point | None:
        gateway = self._gateway
        return gateway.paths.point_at(source) if source[0] == "/" else gateway.table.get(source)

    def _trust(self, sensor: Sensor) -> _Trust:
        points = {each: self._point(each) for each in (sensor.source, sensor.lng) if each}
        return tuple(
            is_trusted(point) if point else None if source[0] == "/" else False
            for source, point in points.items()
        )

    def _value(self, source: str, facts: Tree) -> tuple[Any, int]:
        gateway, is_path, point = self._gateway, source.startswith("/"), self._point(source)
        if point is not None:
            state = STATELESS if point.config.is_local else VALID
            return shown(point), state if is_trusted(point) else INVALID
        fact = gateway.paths.fact_at(source, facts) if is_path else None
        return ("", INVALID) if fact is None else (fact, STATELESS)


def _period(section: Section) -> float:
    if section.send_time == ON_REQUEST:
        return inf
    return section.send_time if isinstance(section.send_time, float) else section.update_rate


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
