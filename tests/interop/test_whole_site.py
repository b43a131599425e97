"""The real `kom run` with three protocols at once. The ARM rig runs this on 32 bits."""

from lines.sparkplug.datatypes import DataType
from tests.lines.sparkplug.edge import encode
from tests.support import libmodbus
from tests.support.mosquitto import Mosquitto
from tests.support.programs import missing
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until

SITE = """
    lines:
      json:
        protocol: mqtt
        host: 127.0.0.1:%(broker)d
        topic_filter: t
        payload_type: json
        time_field_name: ts
        time_mask: UNIX
        stations: {s: {address: t, points: {n: {type: Ci, address: JA=n, archive: true}}}}
      spb:
        protocol: mqtt
        host: 127.0.0.1:%(broker)d
        payload_type: sparkplug
        topic_filter: spBv1.0/#
        stations: {s: {address: G/N, points: {n: {type: Ci, address: SA=n, archive: true}}}}
      bus:
        protocol: modbus
        host: 127.0.0.1
        port: %(device)d
        stations: {s: {address: 1, points: {n: {type: Co, address: "holding:0", format: u64}}}}
    """
IN_2040, LARGE = 2_240_289_425, 2**63 + 5


async def test_wide_numbers_and_times_after_2038(tmp_path):
    if not libmodbus.HEADER.exists():
        missing("needs libmodbus: install the package libmodbus-dev")
    device, server = free_port(), libmodbus.build(tmp_path)
    with Mosquitto(tmp_path) as broker, libmodbus.serving(server, "tcp", device) as writes:
        with KomProcess(SITE % {"broker": broker.port, "device": device}, tmp_path) as kom:
            await until(lambda: all(line["connected"] for line in kom.lines()), timeout=60)
            broker.publish("t", f'{{"n": {LARGE}, "ts": {IN_2040}}}', qos=1)
            for seq, verb in enumerate(("BIRTH", "DATA", "DATA")):
                metric = {"name": "n", "datatype": DataType.UINT64, "long_value": LARGE - 2 + seq}
                payload = encode(metric, seq=seq, timestamp=IN_2040 * 1000)
                broker.publish(f"spBv1.0/G/N{verb}/N", payload)
            assert kom.cli("set", "bus.s.n", LARGE).returncode == 0
            await until(lambda: [each["value"] for each in kom.client.points()] == [LARGE] * 3)
            rows = kom.cli("history", "*", "--since", "2040-01-01T00:00Z").stdout.splitlines()
            assert [row[:24] for row in rows] == ["2040-12-28T06:37:05.000Z"] * 4
        assert len(writes.read_text().splitlines()) == 2  # "ready", and the one write
