"""Good inputs for the fuzzer to start from."""

import re
from typing import Any

from lines.sparkplug.schema import Payload
from tools.fuzz.targets import BETWEEN_MESSAGES, SITE


def _sparkplug() -> list[bytes]:
    def message(topic: int, seq: int, *metrics: dict[str, Any]) -> bytes:
        payload = Payload(timestamp=2**40, seq=seq, metrics=metrics)
        return bytes([topic]) + bytes(payload.SerializeToString())

    table = {"columns": ["x"], "types": [3], "rows": [{"elements": [{"int_value": 1}]}]}
    member = {"name": "x", "datatype": 3, "int_value": 1}
    template = {"metrics": [member], "parameters": [{"name": "p", "type": 10, "double_value": 1}]}
    quality = {"keys": ["Quality", "engUnit"], "values": [{"int_value": 0}, {"string_value": "V"}]}
    kinds: list[dict[str, Any]] = [
        {"datatype": 9, "float_value": 1.5},
        {"datatype": 2, "int_value": 65449},
        {"datatype": 13, "long_value": 2**41},
        {"datatype": 8, "long_value": 2**63},
        {"datatype": 11, "boolean_value": True},
        {"datatype": 12, "string_value": "é", "is_historical": True},
        {"datatype": 10, "double_value": 2.5, "properties": quality},
        {"datatype": 16, "dataset_value": table},
        {"datatype": 19, "template_value": template},
        {"datatype": 34, "bytes_value": bytes(8)},
    ]
    seeds = []
    for first, second in zip(kinds, [*kinds[1:], kinds[0]], strict=True):
        named = [{"name": "a", "alias": 1, **first}, {"name": "b", "alias": 2, **second}]
        aliased = [{"alias": 1, "timestamp": 2**40, **first}, {"alias": 2, **second}]
        session = [message(0, 0, {"name": "bdSeq", "long_value": 1}), message(3, 1, *named)]
        session += [message(4, seq, *named) for seq in (2, 3)] + [message(4, 4, *aliased)]
        seeds.append(BETWEEN_MESSAGES.join([*session, message(6, 0, *named)]))
    return [*seeds, b'\x07{"online": false, "timestamp": 5}']


def _tixml() -> list[bytes]:
    database = (
        '<SetConfig _="ISP" ver="v"><CloudConn><CloudBaseUrl _="ssl://h:8883"/><QoS _="1"/>'
        '<username _="u"/><gateway_id _="g"/><customer_id _="c"/>'
        '<TLS_Server_authmode _="cabundle"/>'
        '<RTSendTime1 _="-1"/><UpdateRate1 _="2"/><Realtime1><a _="/Process/sim/s/c" lng="/A/B"'
        ' meta_type="gps" meta_unit="&#xb0;" hysteresis="1"/></Realtime1></CloudConn></SetConfig>'
    )
    statements = (
        database,
        '<Set _="/Process/sim/s/c" value="1" ver="y"/><Get _="/Process/"/><!-- a -->',
        '<CloudSendRealtimeData _="CloudConn,Realtime1"/><Reset _="Secretfile"/>',
    )
    head = '{<?xml version="1.0"?><request_id _="1"/><serial_number _="01234567"/>'
    return [
        *(f"{head}<cmd>{each}</cmd>}}".encode() for each in statements),
        b'{"request_id": 1, "serial_number": "01234567", "path": "TIMES",'
        b' "cmd": {"Get": [{"-_": "/", "-ver": "v"}]},'
        b" \"config_xml\": \"<Set _='/a' value='1'/>\"}",
        b'{"error_code": 0, "response_id": "01234567_1", "gateway_id": "g", "customer_id": "c",'
        b' "data_broker_details": {"url": "tcp://[::1]:1883", "qos": 0}}',
    ]


_RECORD = b"ident=1234&device=002&address=00001&key=k&action=002&date=2011-10-30&time=02:37:31"
_RECORD += b"&ap1=1:-2:3:4&mc1=1:2:3:4:5:6:7:8&do01=1:0:0:0"

SEEDS: dict[str, list[bytes]] = {
    "mqtt": [b" \2\0\0\x90\3\0\1\2" + b"0\4\0\1tx2\6\0\1t\0\1x4\6\0\1t\0\2xb\2\0\2\xd0\0"],
    "addresses": [
        *(b'a["b.c"][1].d', b"ST=Int16;SA=a->b", b"holding:0x10", b"40001", b"55|16@0+"),
        *(b"do10.4", b"spBv1.0/G/.*/N", b'{"a": "{value}"}', b"yyyy-mm-dd hh:mi:ss.mss"),
    ],
    "configuration": [
        b"lines:\n  l:\n" + section
        for section in re.split(rb"(?m)^  \w+:\n", SITE.read_bytes())[1:]
    ],
    "modbus": [b"\0\1\0\0\0\5\1\3\2\0\1", b"\1\3\2\0\1\x79\x84", b":0103020001F9\r\n"],
    "json": [b'{"a": 1.5, "b": [{"c": "0x7"}, NaN], "ts": "2021-09-14T06:32:07.5+01:00"}', b"21.5"],
    "sparkplug": _sparkplug(),
    "tixml": _tixml(),
    "goco": [_RECORD + BETWEEN_MESSAGES + _RECORD.replace(b"action=002", b"action=001")],
    "sedona": [b"set?d&1&8\nset?c&2.5\nget?sim.s.c\nquery?full\nset?%64&0&-1e3"],
}
