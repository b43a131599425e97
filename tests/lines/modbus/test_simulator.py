from kom.demo.stage import Stage
from lines.modbus.simulator import simulate
from tests.lines.modbus.site import Site, point
from tests.support.waiting import until


async def test_the_meter_sees_the_pump_start(tmp_path):
    stations = {
        "meter": {"address": 1, "points": {"amps": point("Ai", "input:2", format="f32")}},
        "relays": {"address": 3, "points": {"pump": point("Do", "coil:0")}},
    }
    async with Stage() as stage:
        await simulate(stage)
        line = {"host": "127.0.0.1", "port": stage.variables["KOM_MODBUS_PORT"], "order": "CDAB"}
        async with Site(tmp_path, stations=stations, **line) as site:
            amps = site["meter.amps"]
            await until(lambda: amps.valid and amps.value < 1)
            await site.write("relays.pump", True)
            await until(lambda: 6 < amps.value < 7)
