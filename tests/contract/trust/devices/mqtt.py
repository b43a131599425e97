"""A device that publishes one number as text, with a will and retained messages."""

import asyncio
import time
from functools import partial

from tests.contract.trust.broker import Broker, Message
from tests.contract.trust.commands import WRITE_TIMEOUT
from tests.contract.trust.devices.base import Device
from tests.contract.trust.readings import LAG

PING_INTERVAL, REPLY_TIMEOUT = 5, 4


class BehindBroker(Device):
    def open(self):
        self.broker = Broker(self.answer_to, self.on_publication, self.readings.interrupt)
        self.wire = self.broker.wire

    def broker_settings(self):
        return {
            "protocol": "mqtt",
            "host": f"127.0.0.1:{self.wire.port}",
            "ping_interval": PING_INTERVAL,
            "reply_timeout": REPLY_TIMEOUT,
            "max_packet_size": 1000,
            "clean_session_flag": "kept_session" not in self.chosen,
        }

    @property
    def is_linked(self):
        return self.wire.is_up and bool(self.wire.connections)

    async def kill_link(self):
        """It drops every packet, and TCP stays open."""
        self.wire.go_dead()
        self.readings.link_dies(PING_INTERVAL + REPLY_TIMEOUT + 1)

    async def restore_link(self):
        self.readings.link_returns()
        self.wire.restore()


class TextDevice(BehindBroker):
    routine = ("write obeyed", "report retained", "reconnect")
    mishaps = (
        *("cut_link", "kill_link", "die", "die unretained", "reload_point output"),
        *("report_unreadable", "report_oversized"),
        *("write ignored", "write adjusted", "write slow", "write late", "write unanswered"),
    )
    variants = ("kept_session", "qos_2", "newest_retained_first", "commands_in_own_topics")
    inputs = ("reading",)

    def open(self):
        super().open()
        self.broker.sends_newest_first = "newest_retained_first" in self.chosen
        self._latest = None
        self._announce()

    def line(self):
        is_wide = "commands_in_own_topics" in self.chosen
        station = {
            "address": "device/.*" if is_wide else "device/data",
            "timeout": self.timeout,
            "station_will_topic": "status",
            "station_will_payload": "offline",
            "points": self.points(),
        }
        other = {"address": "other", "points": {"x": {"type": "Ai", "address": "IN_DATA"}}}
        # QoS 1 on a kept session is "at least once" by the standard, so it may come twice.
        qos = 2 if self.chosen & {"qos_2", "kept_session"} else 1
        stations = {"s": station, "other": other}
        return self.broker_settings() | {"publish_qos": qos, "stations": stations}

    def points(self):
        return {
            "reading": {"type": "Ci", "address": "IN_DATA"},
            "output": {"type": "Co", "address": "IN_DATA", "topic": "device/command"},
        }

    def measure(self):
        self.values = dict.fromkeys(("reading", "output"), self.new_value())

    def encode(self, statement):
        return str(statement.values["output"]).encode()

    def answer_to(self, topic, payload):
        return self.fate_of(int(payload))

    def on_publication(self, topic, payload):
        if self.take(int(payload)):
            self.follow_output()
            self._publish(self.statement(), is_answer=True)

    def follow_output(self):
        self.values["reading"] = self.values["output"]

    async def send(self, statement, is_doubtful):
        self._publish(statement, is_doubtful=is_doubtful)

    async def report(self, retained=""):
        if self.is_alive:
            self.measure()
            self._publish(self.statement(), retain=bool(retained))

    async def report_unreadable(self):
        self._publish_lost(b"{?")

    async def report_oversized(self):
        self._publish_lost(b" " * 2000)

    async def die(self, unretained=""):
        if self.is_alive:
            self.is_alive, made = False, self.moment()
            will = Message("status", b"offline", 1, lambda _: self.readings.lost(made))
            self.broker.publish(will, retain=not unretained)

    async def revive(self):
        if not self.is_alive:
            self.is_alive = True
            self._announce()
            await self.report("retained")

    def _announce(self):
        def on_delivery(is_replay):
            if not is_replay:
                self.readings.sign_of_life()

        self.broker.publish(Message("status", b"online", 1, on_delivery), retain=True)

    def _publish(self, statement, retain=False, is_doubtful=False, is_answer=False):
        self._latest = statement.made
        on_delivery = partial(self._on_delivery, statement, is_doubtful, is_answer)
        self.broker.publish(Message("device/data", self.encode(statement), 1, on_delivery), retain)

    def _on_delivery(self, statement, is_doubtful, is_answer, is_replay):
        is_latest = self.is_alive and statement.made == self._latest
        if is_replay:
            is_fresh = time.monotonic() - statement.made < self.timeout - 1
            self.readings.replayed(statement, is_due=is_latest and is_fresh)
            if self.commands.has_written_since(statement.made - WRITE_TIMEOUT):
                self.readings.waive("output")
        elif time.monotonic() - self.broker.resumed_at < LAG:  # nothing marks a queue's end
            self.readings.replayed(statement, is_due=False)
            self.readings.doubtful(statement)
        elif is_doubtful:
            self.readings.doubtful(statement)
        elif is_answer:  # KOM may have waited only for the confirmation, and be closing
            self.readings.doubtful(statement)
            self.commands.reported()
            call_later = asyncio.get_running_loop().call_later
            call_later(0.001, self._count_as_heard, statement, self.wire.connections[-1])
        else:
            self.heard_live(statement, is_due=is_latest)

    def _count_as_heard(self, statement, connection):
        if connection.is_open:
            # Not due, since a reload or the end of another write may have come in between.
            self.readings.live(statement, is_due=False)

    def _publish_lost(self, payload):
        def on_delivery(is_replay):
            self.readings.lost(made)
            self.readings.sign_of_life()

        if self.is_alive:
            self.measure()
            made = self._latest = self.moment()
            self.broker.publish(Message("device/data", payload, 1, on_delivery))


DEVICE = TextDevice
