"""The HTTP server, and finding the transmitter that calls."""

import asyncio
import re
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NoReturn

from aiohttp import web

from kom import times
from kom.config.fields import Finding
from kom.config.site import LineDefinition
from kom.errors import KomError, LinkError, WriteFailed
from kom.http.listener import serving
from kom.line import Line, LineContext
from kom.points import Point
from kom.values import PointType, Value
from kom.writes import Delivery
from lines.goco.guards import Doorway, Throttle
from lines.goco.handover import hand_over
from lines.goco.requests import (
    GET_TIME,
    SEND_DATA,
    Code,
    Form,
    Identity,
    Refusal,
    action_of,
    read_form,
    read_identity,
    read_record,
)
from lines.goco.responses import response
from lines.goco.settings import GocoConfig, GocoPointConfig, GocoStationConfig
from lines.goco.transmitter import Answer, Transmitter

_KEY_IN_FORM = re.compile(r"(?i)((?:k|%[46]b)(?:e|%[46]5)(?:y|%[57]9))[^&]*")


class GocoLine(Line[GocoConfig, GocoStationConfig, GocoPointConfig]):
    """It is connected while it listens."""

    line_settings = GocoConfig
    station_settings = GocoStationConfig
    point_settings = GocoPointConfig
    live_station_settings = Line.live_station_settings | {
        *("key", "timeout", "write_expiry", "repeat_commands", "missing"),
        *("interval", "time_events", "ap_thresholds", "ai_thresholds"),
    }

    def __init__(self, name: str, config: GocoConfig, context: LineContext) -> None:
        super().__init__(name, config, context)
        self._transmitters: dict[Identity, Transmitter] = {}
        self._throttle = Throttle()

    @classmethod
    def check(cls, definition: LineDefinition) -> Iterable[Finding]:
        owners: dict[str, str] = {}
        for name, station in definition.stations.items():
            if (first := owners.setdefault(station.config.address, name)) != name:
                yield Finding(f"the station {first} has this address too", "address", station=name)

    @classmethod
    def expand(cls, definition: LineDefinition) -> Iterable[Finding]:
        for station in definition.stations.values():
            station.points = {name: _in_degrees(each) for name, each in station.points.items()}
        return ()

    @property
    def wanted(self) -> bool:
        """A stopped transmitter is still told so."""
        return True

    def compile(self) -> None:
        former = {each.station: each for each in self._transmitters.values()}
        self._transmitters = {}
        for station in self.stations.values():
            transmitter = former.pop(station, None) or Transmitter(station, self.context)
            self._transmitters[tuple(station.config.address.split("/"))] = transmitter
            transmitter.compile()
        for transmitter in former.values():
            transmitter.orders.abandon("its station was reconfigured")

    async def run(self) -> NoReturn:
        config = self.config
        app = web.Application(client_max_size=config.max_body_size + 1)
        app.router.add_route("*", "/{path:(?s:.*)}", self._handle)
        doorway = partial(Doorway, config.max_connections, config.request_timeout, self.counters)
        await self.context.store.committed()  # which also loads what has been received before
        try:
            async with serving(app, "GoCo", config.listen, config.tls, socket_type=doorway) as at:
                self.link_up(f"its port, {at.url}")
                while True:
                    await asyncio.Event().wait()
        except KomError as error:
            raise LinkError(str(error)) from None
        finally:
            for transmitter in self._transmitters.values():
                transmitter.orders.abandon("the line has stopped")

    async def write(self, point: Point[GocoPointConfig], raw: Value) -> Delivery:
        command = self.track_write(point)
        config = point.station.config
        if not (self.connected and point.station.active):
            raise WriteFailed("the station is stopped, or its line is down")
        orders = self._transmitters[tuple(config.address.split("/"))].orders
        orders.add(point, raw, config.write_expiry or config.longest_silence, command.by)
        return Delivery.QUEUED

    async def _handle(self, request: web.Request) -> web.Response:
        status, most = 200, self.config.max_body_size
        body = await _read_body(request, most) if request.method == "POST" else None
        if body is None:
            status = 413 if request.method == "POST" else 405
            cause = f"it is no POST of up to {most} bytes (max_body_size)"
            answer = self._refuse(Refusal(Code.SYNTAX, cause), request.remote, {})
        else:
            answer = await self._answer(body, request.remote)
        reply = web.Response(status=status, body=answer.body, content_type="text/plain")
        reply.force_close()
        if answer.cargo:
            is_acknowledged = False
            try:
                is_acknowledged = await hand_over(request, reply, answer.cargo.is_wanted)
            finally:
                answer.on_end(is_acknowledged)
            if not is_acknowledged:
                template = "discarded an answer with commands, which %s has not acknowledged"
                self.complain("answers_discarded", template, request.remote)
        return reply

    async def answer(self, body: bytes, peer: str | None) -> bytes:
        answer = await self._answer(body, peer)
        answer.on_end(True)
        return answer.body

    async def _answer(self, body: bytes, peer: str | None) -> Answer:
        if self.tracer.enabled:
            self.tracer(f"<- {peer} " + _KEY_IN_FORM.sub(r"\1=***", body.decode("latin-1"))[:1000])
        form: Form = {}
        transmitter = None
        try:
            form = read_form(body)
            transmitter = await self._admit(form, peer)
            answer = await self._serve(transmitter, form)
        except Refusal as refusal:
            answer = self._refuse(refusal, peer, form, transmitter)
        if self.tracer.enabled:
            self.tracer(f"-> {peer} {answer.body.decode()}")
        return answer

    async def _admit(self, form: Form, peer: str | None) -> Transmitter:
        identity = read_identity(form)
        # Devices behind one carrier's address must not suffer for each other.
        caller = peer, identity if identity in self._transmitters else None
        wait = self._throttle.wait_for(caller, time.monotonic())
        if wait is None:
            raise Refusal(Code.FAILURE, "too many failed attempts")
        if wait:
            self.counters["slowed"] += 1
            await asyncio.sleep(wait)
        transmitter = self._transmitters.get(identity)
        if transmitter is None:
            raise Refusal(self._whats_unknown(identity), f"no station has {'/'.join(identity)}")
        if not transmitter.has_key(form.get("key", "")):
            transmitter.station.counters["wrong_keys"] += 1
            raise Refusal(Code.WRONG_KEY, f"wrong key for the station {transmitter.station.name}")
        self._throttle.forgive(caller)
        return transmitter

    def _whats_unknown(self, identity: Identity) -> Code:
        if any(known[:2] == identity[:2] for known in self._transmitters):
            return Code.UNKNOWN_ADDRESS
        is_ident_known = any(known[0] == identity[0] for known in self._transmitters)
        return Code.UNKNOWN_DEVICE if is_ident_known else Code.UNKNOWN_IDENT

    async def _serve(self, transmitter: Transmitter, form: Form) -> Answer:
        station, action = transmitter.station, action_of(form)
        if not station.active:
            raise Refusal(Code.INACTIVE, f"the station {station.name} is {station.mode}")
        if action == GET_TIME:
            answer = transmitter.answer_time_request()
        elif action == SEND_DATA:
            answer = await transmitter.answer_record(read_record(form, transmitter.zone))
        elif action is None:
            raise Refusal(Code.SYNTAX, "action is not 3 digits")
        else:
            raise Refusal(Code.UNKNOWN_ACTION, f"the action {action} is unknown")
        self.counters["received"] += 1
        station.counters["received"] += 1
        return answer

    def _refuse(
        self, refusal: Refusal, peer: str | None, form: Form, known: Transmitter | None = None
    ) -> Answer:
        self.complain("refused", "answered %s to %s: %s", refusal.code.value, peer, refusal)
        zone = known.zone if known else self.config.time_zone
        return Answer(response(refusal.code, action_of(form), zone, times.now()))


async def _read_body(request: web.Request, most: int) -> bytes | None:
    try:
        body = await request.read() if (request.content_length or 0) <= most else None
    except web.HTTPRequestEntityTooLarge:
        return None
    return body if body is not None and len(body) <= most else None


def _in_degrees(point: GocoPointConfig) -> GocoPointConfig:
    is_plain = point.type is PointType.AI and point.scale == 1
    if is_plain and point.address.lower().startswith("ap"):
        return replace(point, scale=0.1, unit=point.unit or "°C")
    return point
