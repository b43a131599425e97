"""Held acknowledgements against a real broker's window."""

import pytest

from kom.config.loader import load_site
from kom.driver import Driver
from tests.lines.mqtt.site import line_yaml
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import write_site
from tests.support.waiting import until

BODY = "stations: {s: {address: t, points: {v: {type: Ci, address: IN_DATA, archive: true}}}}\n"


@pytest.mark.parametrize("window", [1, 5, 20, 100])
async def test_no_window_stalls_live_values_until_a_rare_commit(tmp_path, window):
    settings = [f"max_inflight_messages {window}"]
    with Mosquitto(tmp_path, settings=settings) as broker, observing(broker.port, "x") as device:
        text = line_yaml(BODY, broker.port) + "store: {commit_interval: 1h}\n"
        async with Driver(load_site(write_site(text, tmp_path))) as driver:
            await until(lambda: driver.lines["l"].connected)
            for number in range(1, 121):
                device.client.publish("t", str(number), 1)
            await until(lambda: driver.table.get("l.s.v").value == 120)
            assert driver.store.counters["commits"] <= 5 + 2 * 120 // min(window, 16)
