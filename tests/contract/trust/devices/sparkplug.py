"""An edge node with one device, which sends data by alias and answers a rebirth request."""

import time
from typing import ClassVar

from lines.sparkplug.schema import Payload
from tests.contract.trust.broker import Message
from tests.contract.trust.devices.base import Fault
from tests.contract.trust.devices.mqtt import BehindBroker

INT32, INT64, BOOLEAN = 3, 4, 11
REBIRTH = "Node Control/Rebirth"


class EdgeNode(BehindBroker):
    routine = ("write obeyed", "reconnect")
    mishaps = (
        *("cut_link", "kill_link", "die", "die later_bdseq", "reload_point output", "rebirth"),
        *("report_historical", "report_old", "repeat_data", "lose_data", "lose_birth"),
        *("report_oversized", "write ignored", "write adjusted"),
    )
    variants = ("kept_session", "queued_births")
    known_faults: ClassVar = {
        "die later_bdseq": Fault("a death with a later bdSeq is ignored", "die later_bdseq"),
        "report_old": Fault("data with an older stamp becomes the live value", "report_old"),
        "repeat_data": Fault("a copy of older data is live", "report, report, repeat_data"),
        "lose_birth": Fault("aliases from before a gap are still trusted", "lose_birth"),
        "with queued_births": Fault(
            "a birth that the broker has queued passes for live",
            "with queued_births, cut_link, rebirth, restore_link, wait 3",
        ),
    }
    is_dated = True

    def open(self):
        super().open()
        if "queued_births" in self.chosen:
            self.chosen.add("kept_session")
        self._aliases = {"reading": 1, "second": 2, "output": 3}
        self._session = self._seq = 0
        self._born_at, self._data = None, []

    def line(self):
        points = {name: {"type": "Ci", "address": f"SA={name}"} for name in self.inputs}
        points["output"] = {"type": "Co", "address": "ST=Int32;SA=output"}
        return self.broker_settings() | {
            "payload_type": "sparkplug",
            "reorder_timeout": 0,
            "rebirth_cooldown": 1,
            "stations": {
                "s": {"address": "G/N/D", "timeout": self.timeout, "points": points},
                "other": {"address": "G/M", "points": {"x": {"type": "Ai", "address": "SA=x"}}},
            },
        }

    @property
    def loses_commands(self):
        return not self.wire.is_up  # QoS 0 has no confirmation

    def answer_to(self, topic, payload):
        return "obeyed"

    def on_publication(self, topic, payload):
        if not topic.startswith(("spBv1.0/G/NCMD/N", "spBv1.0/G/DCMD/N")):
            return
        for metric in Payload.FromString(payload).metrics:
            if metric.name == REBIRTH:
                self._be_born()
            elif metric.name != "output" and metric.alias != self._aliases["output"]:
                self.breach("command", f"a command went to the alias {metric.alias}")
            elif self.take(metric.int_value):
                self._send_data(self.statement())

    async def report(self):
        if self.is_alive:
            self.measure()
            self._send_data(self.statement())

    async def rebirth(self):
        self._be_born()

    async def report_historical(self):
        if self.is_alive:
            metrics = self._metrics(self.old_statement(), is_historical=True)
            self._publish("DDATA", metrics, lambda _: self.readings.sign_of_life())

    async def report_old(self):
        """In sequence and not marked as historical, but stamped hours ago."""
        if self.is_alive and self.is_linked and self._born_at == self.readings.interruptions:
            self._publish("DDATA", self._metrics(self.old_statement()))

    async def repeat_data(self):
        """A copy of the last message but one."""
        if self.is_alive and len(self._data) > 1:
            self.broker.publish(self._data[-2]._replace(on_delivery=lambda _: None))

    async def lose_data(self):
        self._seq += 1
        await self.report()

    async def lose_birth(self):
        """The birth that KOM misses swaps two aliases."""
        if self.is_alive:
            aliases = self._aliases
            aliases["reading"], aliases["second"] = aliases["second"], aliases["reading"]
            await self.lose_data()

    async def report_oversized(self):
        if self.is_alive:
            self.measure()
            statement = self.statement()
            metrics = [*self._metrics(statement), {"name": "x" * 2000}]
            self._publish("DDATA", metrics, lambda _: self.readings.lost(statement.made))

    async def die(self, later_bdseq=""):
        if self.is_alive:
            self.is_alive, made = False, self.moment()
            self._session += bool(later_bdseq)
            payload = Payload(metrics=[self._bd_seq()]).SerializeToString()
            will = Message("spBv1.0/G/NDEATH/N", payload, 1, lambda _: self.readings.lost(made))
            self.broker.publish(will)

    async def revive(self):
        if not self.is_alive:
            self.is_alive, self._session = True, self._session + 1
            self._be_born()

    def _bd_seq(self):
        return {"name": "bdSeq", "datatype": INT64, "long_value": self._session}

    def _metrics(self, statement, is_birth=False, **flags):
        return [
            {"alias": self._aliases[name], "int_value": value, **flags}
            | {"timestamp": self.stamp_of(statement)}
            | ({"name": name, "datatype": INT32} if is_birth else {})
            for name, value in statement.values.items()
        ]

    def _be_born(self):
        def on_delivery(is_replay):
            if is_replay:
                self.readings.replayed(statement, is_due=False)
            else:
                self._born_at = self.readings.interruptions
                self.heard_live(statement)

        if self.is_alive:
            self._seq, statement = 0, self.statement()
            self._data.clear()
            rebirth = {"name": REBIRTH, "datatype": BOOLEAN, "boolean_value": False}
            self._publish("NBIRTH", [self._bd_seq(), rebirth])
            self._publish("DBIRTH", self._metrics(statement, is_birth=True), on_delivery)

    def _send_data(self, statement):
        def on_delivery(_):  # without the birth, KOM cannot read it
            self.heard_live(statement, is_due=self._born_at == self.readings.interruptions)

        self._data.append(self._publish("DDATA", self._metrics(statement), on_delivery))

    def _publish(self, kind, metrics, on_delivery=lambda _: None):
        stamp = int(time.time() * 1000)
        payload = Payload(timestamp=stamp, seq=self._seq % 256, metrics=metrics)
        self._seq += 1
        topic = f"spBv1.0/G/{kind}/N" + "/D" * kind.startswith("D")
        qos = int("queued_births" in self.chosen and kind.endswith("BIRTH"))
        message = Message(topic, payload.SerializeToString(), qos, on_delivery)
        self.broker.publish(message)
        return message


DEVICE = EdgeNode
