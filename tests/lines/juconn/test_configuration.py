import pytest
from hypothesis import given
from hypothesis import strategies as st

from kom.config.loader import load_site
from kom.config.problems import ConfigError
from lines.juconn.documents import BadDocument, leaf, read, to_tixml
from tests.lines.juconn.site import site_text
from tests.support.running import run_kom, write_site

DATABASE = """[<SetConfig _="ISP" ver="y">
  <CloudConn>
    <!------- the broker ----->
    <CloudBaseUrl _="ssl://broker.test:8883"/>
    <username _="user" /> <password _="a${b}: #c" />
    <QoS _="2" /> <TLS_Client_authmode _="none" /> <TLS_Server_authmode _="cabundle" />
    <CloudConnStart _="1"/> <CloudConnType _="FPIL_Tixi_MQTT_1"/>
    <CloudConnDataFormat _="JSON"/> <MQTTKeepAlive _="200"/> <Novelty _="1"/>
    <RTsendTime1 _="-1" /> <UpdateRate1 _="20" />
    <Realtime1>
      <no _="/Process/Bus1/Device1/DP1" meta_type="temperature" meta_unit="°C" hysteresis="0.5"/>
      <Var _="/Process/PV/ProcVar1" meta_setpoint="007"/>
      <GNSS _="/GNSS/Latitude" lng="/GNSS/Longitude" meta_type="gps" />
    </Realtime1>
    <RTSendTime5 _="100" /> <RealTime5> <Load _="/Process/MB/CPULoad"/> </RealTime5>
  </CloudConn>
</SetConfig>]
[<SetConfig _="ISP/ISP"><OUT><CloudConn _="MODEM"/></OUT></SetConfig>]
"""


def imported(tmp_path, data):
    (tmp_path / "db.xml").write_bytes(data)
    return run_kom("import", tmp_path / "db.xml", "--serial-number", "01234567")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_import(tmp_path, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n{DATABASE}'.replace("\n", "\r\n")
    result = imported(tmp_path, text.encode(encoding))
    assert ("Novelty" in result.stderr, "Var, GNSS" in result.stderr) == (True, True)
    config = load_site(write_site(result.stdout, tmp_path)).lines["cloud"].config
    assert (config.host, config.tls.verify, config.qos) == ((("broker.test", 8883),), True, 2)
    assert (config.password.text, config.source_interface) == ("a${b}: #c", "ppp0")
    first, fifth = config.realtime
    assert (first.send_time, first.update_rate) == ("hysteresis", 20)
    assert (fifth.number, fifth.send_time, config.keep_alive) == (5, 100, 200)
    probe, variable, gnss = first.sensors.values()
    assert (probe.point, probe.unit, probe.hysteresis) == ("Bus1.Device1.DP1", "°C", 0.5)
    assert (probe.ids, variable.ids) == (
        ("Process_Bus1_Device1", "DP1"),
        ("Process_PV", "ProcVar1"),
    )
    assert (variable.setpoint, gnss.lng) == ("007", "/GNSS/Longitude")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('_="none"', '_="hsm"', "hardware security module"),
        ('_="none"', '_="file"', "TLS_Client_cert is missing"),
        ("[<SetConfig", '<!DOCTYPE a [<!ENTITY e "x">]>[<SetConfig', "DOCTYPE"),
        ("<QoS", "<QoS <", "line 6"),
        ('_="2"', '_="3"', "qos"),
        ("ssl://", "http://me:secret@", "URL is not like"),
        ("Time5", "Time6", "outside 1 to 5"),
        ("CloudConn>", "Other>", "no <CloudConn>"),
    ],
)
def test_import_refuses(tmp_path, old, new, message):
    result = imported(tmp_path, DATABASE.replace(old, new).encode())
    assert (result.returncode, result.stdout, message in result.stderr) == (2, "", True)
    assert "secret" not in result.stderr


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("tls: hsm", "hardware security module"),
        ("gateway_id: g", "go together"),
        ("realtime: [" + "{sensors: {}}," * 6 + "]", "at most 5"),
        ("realtime:\n- sensors:\n    a: {type: gps, point: a.b.c}", ":10: .*gps and lng"),
        ("realtime: {sensors: {a: {point: a.b.c, type: voltge}}}", "did you mean voltage"),
        ("realtime: {sensors: {a: {point: a.b.c d}, b: {point: a.b.c_d}}}", "give one a path"),
        ("virtual_devices: 1\nrealtime: {sensors: {a: {point: a.b.c}}}", "needs a virtual_device"),
        ("stations: {s: {}}", "no stations"),
    ],
)
def test_bad_settings(tmp_path, settings, message):
    with pytest.raises(ConfigError, match=message):
        load_site(write_site(site_text(1, [settings]), tmp_path))


def test_a_point_that_does_not_exist_gets_a_note(tmp_path):
    sensors = "realtime: {sensors: {a: {point: cloud.CloudConn.ConectionState}}}"
    (note,) = load_site(write_site(site_text(1, [sensors]), tmp_path)).notes
    assert "did you mean cloud.CloudConn.ConnectionState" in note


@given(st.text(st.characters(min_codepoint=32, max_codepoint=0xD7FF) | st.sampled_from("\n\t\r")))
def test_any_text_survives_tixml(text):
    assert read(to_tixml([leaf("a", text)]).encode("ascii"))[0].get("_") == text


@pytest.mark.parametrize(
    "payload",
    [
        b"<a>" * 40 + b"</a>" * 40,
        b'{"a":' * 40 + b"1" + b"}" * 40,
        b"<a/>" * 200_000,
        b"<!--" * 500_000,
        b'<a _="&e;"/>',
        b"[1]",
        b"\xff",
    ],
    ids=range(7),
)
def test_bad_documents(payload):
    with pytest.raises(BadDocument):
        read(payload)
