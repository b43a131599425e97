import json
import re

from kom import times
from kom.config.model import Mode
from tests.lines.juconn.site import HEAD, IDS
from tests.support.waiting import until

MODEL = """
    virtual_devices: true
    gateway_details: a < b
    controllers: {Process_bus_m: {timeout: 360}}
    realtime:
      - send_time: on_request
        sensors:
          Temp Sensor: {point: bus.m.volts, type: temperature, unit: °C, setpoint: 30,
                        virtual: false, virtual_device: Heizung_1, receive_signal: REGULAR,
                        signal_frequency: 300, custom_fields: {plant: Plant 1}}
          Pump: {point: bus.m.pump, type: switch, virtual_device: H}
          Note: {point: bus.m.note, virtual_device: H}
          Probe: {point: bus.m.2nd <probe>, virtual_device: H}
          GNSS: {path: /GNSS/Latitude, point: bus.m.lat, lng: bus.m.lon, type: gps,
                 virtual_device: H}
          Serial: {path: /SerialNo, virtual_device: H}
    """
VALUES = {
    "volts": 23.9,
    "pump": True,
    "note": 'a"<&\x00\n',
    "lat": "5201.4613 N",
    "lon": "14208.4613 E",
}


def plain(name, kind="custom"):
    return f'<name _="{name}"/><type _="{kind}"/><virtual_device _="H"/>'


async def test_init_and_data_as_tixml(start, portal):
    async with start(IDS, MODEL) as kom:
        assert re.sub("01234567_[0-9a-f]+", "ID", await portal.accept_init()) == (
            f'{HEAD}<request_id _="ID"/><virtual_devices _="1"/>'
            "<gateway_details>a &lt; b</gateway_details><controllers>"
            '<Process_bus_m><timeout _="360"/><sensors><volts><name _="Temp Sensor"/>'
            '<type _="temperature"/><unit _="&#xb0;C"/><set_point _="30"/><virtual _="false"/>'
            '<virtual_device _="Heizung_1"/><receive_signal _="REGULAR"/>'
            '<signal_frequency _="300"/>'
            '<custom_fields><plant _="Plant 1"/></custom_fields></volts>'
            f"<pump>{plain('Pump', 'switch')}</pump><note>{plain('Note')}</note>"
            f"<_2nd__probe_>{plain('Probe')}</_2nd__probe_></sensors></Process_bus_m>"
            f"<GNSS><sensors><Latitude>{plain('GNSS', 'gps')}</Latitude></sensors></GNSS>"
            f"<Get><sensors><SerialNo>{plain('Serial')}</SerialNo></sensors></Get></controllers>}}"
        )
        kom.feed(**VALUES)
        assert await portal.ask("<CloudSendRealtimeData/>") == (0, "<CloudSendRealtimeData/>")
        assert re.sub("[0-9]{10}", "T", await portal.next("c/fp/g/data")) == (
            f'{HEAD}<message_id _="1"/><timestamp _="T"/><controllers><Process_bus_m><sensors>'
            '<volts _="23.9" state="1"/><pump _="true" state="1"/>'
            '<note _="a&quot;&lt;&amp;&#xfffd;&#xa;" state="1"/><_2nd__probe_ _="" state="0"/>'
            "</sensors></Process_bus_m><GNSS><sensors>"
            '<Latitude _="5201.4613 N" lng="14208.4613 E" state="2"/></sensors></GNSS>'
            '<Get><sensors><SerialNo _="01234567" state="2"/></sensors></Get></controllers>}'
        )
        await until(lambda: kom.status("ChangeToggle") == 1 and kom.status("LastTimeStamp"))
        kom.point("lon").invalidate("no fix", 0)
        await kom.driver.writer.write(kom.driver.table.get("cloud.CloudConn.SendRealtimeData"), "")
        assert '<Latitude _="" lng="" state="2"/>' in await portal.next("data")
        station = kom.bus.stations["m"]
        station.set_mode(Mode.SIMULATED)
        await kom.driver.writer.write(kom.point("volts"), 99)
        await portal.ask('<CloudSendRealtimeData _="CloudConn,Realtime1"/>')
        assert '<volts _="99.0" state="0"/>' in await portal.next("data")
        for wrong in ("CloudConn,Realtime2", "CloudConn2"):
            assert (await portal.ask(f'<CloudSendRealtimeData _="{wrong}"/>'))[0] == 500


async def test_init_and_data_as_json(start, portal):
    async with start(IDS, MODEL, "data_format: json") as kom:
        first = json.loads(await portal.accept_init())["controllers"][0]
        assert first["name"] == first["external_controller_id"] == "Process_bus_m"
        assert first["sensors"][0] == {
            "external_sensor_id": "volts",
            "name": "Temp Sensor",
            "type": "temperature",
            "unit": "°C",
            "set_point": "30",
            "virtual": False,
            "virtual_device": "Heizung_1",
            "receive_signal": "REGULAR",
            "signal_frequency": 300,
            "custom_fields": {"plant": "Plant 1"},
        }
        kom.feed(**VALUES, **{"2nd <probe>": 5})
        command = {"CloudSendRealtimeData": None}
        portal.send("c/fp/g/cmd", {"request_id": "1", "serial_number": "01234567", "cmd": command})
        result = json.loads(await portal.next("cmdResult"))
        assert result == {"error_code": 0, "response_id": "1", "cmd_result": command}
        own, gnss, _ = json.loads(await portal.next("data"))["controllers"]
        assert own["sensors"][0] == {
            "external_sensor_id": "volts",
            "value": 23.9,
            "sensor_state": 1,
        }
        assert [each["value"] for each in own["sensors"][1:]] == [True, VALUES["note"], "5.0"]
        assert gnss["sensors"][0]["value"] == {"lat": "5201.4613 N", "lng": "14208.4613 E"}


def values(portal):
    return [
        re.search(r'<volts _="(.*?)" state="(.)"', each).groups() for each in portal.all("data")
    ]


async def test_hysteresis_counts_from_the_last_value_sent(start, portal):
    sensors = """
        realtime:
          - send_time: -1
            update_rate: 10ms
            sensors:
              U: {point: bus.m.volts, type: voltage, hysteresis: 0.5}
              Step: {point: bus.m.step}
        """
    async with start(IDS, sensors) as kom:
        kom.feed(volts=20.5, step=0)
        await portal.accept_init()
        await until(lambda: any('<step _="0"' in each for each in portal.all("data")))
        for step, volts in enumerate((20.8, 20.1, 21.0, 20.6, "bad"), 1):
            kom.feed(volts=volts, step=step)
            await until(lambda step=step: f'<step _="{step}"' in portal.all("data")[-1])
        sent = re.findall(r'<volts _="(.*?)" state="(.)"', "".join(portal.all("data")))
        assert sent[-3:] == [("20.5", "1"), ("21.0", "1"), ("20.6", "0")]


CYCLIC = "realtime: {send_time: 20ms, sensors: {U: {point: bus.m.volts, type: voltage}}}\n"


async def test_an_outage_and_a_restart_keep_order_stamps_and_rising_ids(start, portal, monkeypatch):
    async with start(IDS, CYCLIC) as kom:
        monkeypatch.setattr(times, "now", lambda: 1_498_724_247_000)
        kom.feed(volts=1)
        before = len(kom.line.outbox)
        await until(lambda: len(kom.line.outbox) > before + 3)
        await portal.next("gatewayInit")
    monkeypatch.undo()
    assert portal.all("data") == []
    async with start(IDS, CYCLIC) as kom:
        kom.feed(volts=2)
        await portal.accept_init()
        await until(lambda: ("2.0", "1") in values(portal))
    messages = portal.all("data")
    ids = [int(re.search(r'message_id _="(\d+)', each)[1]) for each in messages]
    assert ids == sorted(set(ids))
    old = [each for each in messages if '_="1.0" state="1"' in each]
    assert (len(old) > 3, all('timestamp _="1498724247"' in each for each in old)) == (True, True)


async def test_program_mode_stops_the_sampling(start, portal):
    async with start(IDS, CYCLIC) as kom:
        await portal.accept_init()
        stop = '<Set _="/Process/Program/Mode" value="Stop" ver="v"/>'
        assert await portal.ask(stop, "config") == (0, "<Set/>")
        last_id = kom.line.outbox.last_id
        for _ in range(10):
            assert await portal.ask('<Get _="/Process/Program/Mode"/>') == (0, '<Get _="Stop"/>')
        assert kom.line.outbox.last_id == last_id
        await portal.ask(stop.replace("Stop", "Run"))
        await until(lambda: kom.line.outbox.last_id > last_id)
