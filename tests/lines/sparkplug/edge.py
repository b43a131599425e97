"""A scripted edge node G/N, on the scripted broker of an MQTT line."""

from textwrap import dedent

from lines.sparkplug.datatypes import DataType
from lines.sparkplug.schema import Payload
from tests.lines.mqtt.site import mqtt_line


def metric(name=None, kind=None, **fields):
    return {"name": name, "datatype": kind and DataType[kind], **fields}


def double(name, value, **fields):
    return metric(name, "DOUBLE", double_value=value, **fields)


def encode(*metrics, **fields):
    return Payload(metrics=metrics, **fields).SerializeToString()


class Edge:
    def __init__(self, rig):
        self.rig, self.line, self.seq = rig, rig.line, 0
        self.point, self.values, self.write = rig.point, rig.values, rig.write

    async def send(self, kind, *metrics, device="D", seq=None, group="G", **fields):
        """Takes the next seq, unless one is given or the type has none."""
        if kind not in ("NDEATH", "NCMD", "DCMD"):
            fields["seq"] = seq = (0 if kind == "NBIRTH" else self.seq) if seq is None else seq
            self.seq = (seq + 1) % 256
        topic = f"spBv1.0/{group}/{kind}/N" + (f"/{device}" if kind[0] == "D" else "")
        await self.rig.feed(topic, encode(*metrics, **fields))

    async def node_birth(self, *metrics, bd_seq=0, **fields):
        await self.send("NBIRTH", metric("bdSeq", "INT64", long_value=bd_seq), *metrics, **fields)

    async def birth(self, *metrics):
        """Of the node, and of its device D with these metrics."""
        await self.node_birth(double("n", 1))
        await self.send("DBIRTH", *metrics)

    async def command(self, *write):
        """The next that the node gets; given a point and a value, that of this write."""
        published = await (self.rig.written(*write) if write else self.rig.peer.read_publish())
        assert (published.qos, published.retain) == (0, False)
        return published.topic, Payload.FromString(published.payload)

    def state(self, station):
        return self.line.stations[station].state

    @property
    def rebirths(self):
        return self.line.counters["rebirth_requests"]


def starter(stack, tmp_path):
    async def start(points="v: {type: Ai, address: SA=v}", settings="", stations=None):
        """The stations `node` and `dev`, unless others are given. It asks for no birth at first."""
        usual = (
            "node: {address: G/N, points: {n: {type: Ai, address: SA=n}}},"
            f"dev: {{address: G/N/D, points: {{{points}}}}}"
        )
        quiet = "" if "send_node" in settings else "send_node_control_rebirth: NO\n"
        body = f"payload_type: Sparkplug\n{quiet}{dedent(settings)}\n"
        body += f"stations: {{{' '.join((usual if stations is None else stations).split())}}}"
        return Edge(await stack.enter_async_context(mqtt_line(body, tmp_path)))

    return start
