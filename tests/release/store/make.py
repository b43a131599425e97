"""Have a release write state.zip, and say in history.json what it archived.

    cd CHECKOUT && PYTHONPATH=. python PATH/TO/make.py

The driver is stopped once and then killed, so the store has a journal as well as its main file.
"""

import asyncio
import json
import tempfile
from pathlib import Path
from signal import SIGKILL
from zipfile import ZIP_DEFLATED, ZipFile

from tests.lines.goco.site import WHO, post
from tests.lines.juconn.site import Portal
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until

HERE = Path(__file__).parent
BOILER = [
    {"ts": 1600000001000, "temp": 20.5, "count": 1, "burner": True, "note": "kúrenie"},
    {"ts": 1600000002000, "temp": -3.25, "count": 2**64 - 1, "burner": False, "note": ""},
    {"ts": 1600000003000, "temp": "broken", "count": 2**64 - 1, "burner": False, "note": ""},
]
SET_PUMP = (
    '<request_id _="r1"/><serial_number _="01234567"/>'
    '<cmd><Set _="/Process/plant/tank/pump" value="1"/></cmd>'
)


async def with_the_uplinks_up(kom, uplink):
    with observing(uplink.port, "#") as observer, kom:
        portal = Portal(observer)
        await portal.roll_out()
        await portal.accept_init()
        await until(lambda: all(line["connected"] for line in kom.lines()))
        await until(lambda: kom.point("cloud.CloudConn.ConnectionState")["value"] == 1)
        portal.send("c/fp/g/cmd", SET_PUMP)
        assert json.loads(await portal.next("cmdResult"))["error_code"] == 0
        await until(lambda: any("/NBIRTH/" in topic for topic, _ in observer.messages))
        kom.client.write("plant.tank.valve", 40, priority=5)


async def with_the_uplinks_down(kom, plant, goco_port):
    def history():
        return kom.client.request("GET", "/api/history")["samples"]

    with kom:
        await until(lambda: all(line["connected"] for line in kom.lines()[:2]))
        plant.publish("plant/tank", "7", qos=1)  # the session's first, so its packet id is 1
        for message in BOILER:
            plant.publish("plant/boiler", json.dumps(message), qos=1)
        await until(lambda: kom.lines()[0]["counters"]["received"] == 4)
        kom.client.write("cloud.CloudConn.SendRealtimeData", "")
        for clock, level in (("13:37:20", 500), ("13:37:10", 400)):
            record = f"{WHO}&action=002&date=2011-08-30&time={clock}&ai1={level}:0:0:0"
            assert (await post(goco_port, record)).startswith("BOF000")
        rows = ",\n".join(json.dumps(each, ensure_ascii=False) for each in history())
        (HERE / "history.json").write_text(f"[\n{rows}\n]\n", encoding="utf-8")
        kom.stop(SIGKILL)


async def main(folder):
    with Mosquitto(folder) as plant:
        with Mosquitto(folder) as uplink:
            ports = {"PLANT": plant.port, "UPLINK": uplink.port, "GOCO": free_port()}
            env = {key: str(port) for key, port in ports.items()} | {"OTHER_FILTER": "old/#"}
            kom = KomProcess((HERE / "stations.yaml").read_text("utf-8"), folder, env=env)
            await with_the_uplinks_up(kom, uplink)
        await with_the_uplinks_down(kom, plant, ports["GOCO"])
    with ZipFile(HERE / "state.zip", "w", ZIP_DEFLATED) as archive:
        for path in sorted((folder / "state").iterdir()):
            archive.write(path, path.name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch)))
