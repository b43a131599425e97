from datetime import UTC
from zoneinfo import ZoneInfo

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kom import times
from kom.errors import BadValue
from lines.mqtt.json_address import MISSING, format_path, lookup, parse_path
from lines.mqtt.payloads import Encoding, parse_json
from lines.mqtt.template import payload_template
from lines.mqtt.time_mask import time_mask


@pytest.mark.parametrize(
    ("address", "path"),
    [
        ("temp", ("temp",)),
        ("rx.gwrx[1].time", ("rx", "gwrx", 0, "time")),
        ("[2].batt", (1, "batt")),
        ("m[1][3]", ("m", 0, 2)),
        ('a["PM2.5"]', ("a", "PM2.5")),
        ("a['PM2.5'].x", ("a", "PM2.5", "x")),
        ('a."PM2.5"', ("a", "PM2.5")),
        ('["a\\"b"]', ('a"b',)),
        ("Outside Temp.1", ("Outside Temp", "1")),
    ],
)
def test_addresses(address, path):
    assert parse_path(address) == path


@pytest.mark.parametrize(
    "address", ["", ".a", "a.", "a..b", "a[", "a[x]", "a[-1]", "a[1]b", "a[0]"]
)
def test_malformed_addresses_are_refused(address):
    with pytest.raises(ValueError, match=r"JSON address|count from 1"):
        parse_path(address)


@given(st.lists(st.one_of(st.text(), st.integers(0, 10**6)), min_size=1).map(tuple))
def test_every_path_has_an_address(path):
    assert parse_path(format_path(path)) == path


@pytest.mark.parametrize("address", ["text[1]", "list.a", "list[2]", "number.a", "object[1]"])
def test_a_path_into_the_wrong_shape_finds_nothing(address):
    document = {"text": "123", "list": [1], "number": 5, "object": {"0": 1, "1": 2}}
    assert lookup(document, parse_path(address)) is MISSING


@pytest.mark.parametrize(
    ("payload", "document"),
    [
        (b'{"a": NaN, "b": 1}', {"a": "NaN", "b": 1}),
        (
            b'[-nan,inf,-Infinity,1e999,"nan \\" inf"]',
            ["-nan", "inf", "-Infinity", "1e999", 'nan " inf'],
        ),
        (b'\xef\xbb\xbf{"a":1}\0', {"a": 1}),
        (b'{"unit":"\xb0C"}', {"unit": "°C"}),
    ],
)
def test_what_firmwares_print_is_read(payload, document):
    assert parse_json(payload, Encoding.AUTO) == document


@pytest.mark.parametrize(
    "payload", [b"", b"nan", b" inf", b'{"a": nan', b"[" * 5000, b'"nan' * 9999]
)
def test_broken_json_is_refused(payload):
    with pytest.raises(BadValue):
        parse_json(b"{" + payload, Encoding.AUTO)


@pytest.mark.parametrize(
    ("mask", "raw", "expected"),
    [
        (None, "2021-09-14T06:32:07.507569+00:00", "2021-09-14T06:32:07.507Z"),
        (None, "2021-09-14 06:32:07.507", "2021-09-14T06:32:07.507Z"),
        ("UNIX", 1648731311, "2022-03-31T12:55:11.000Z"),
        ("unix", "1648731311.25", "2022-03-31T12:55:11.250Z"),
        ("UNIXMS", 1648731311123, "2022-03-31T12:55:11.123Z"),
        ("UNIXMS", 5000, "1970-01-01T00:00:05.000Z"),
        ("UNIX", "2021-09-14T06:32:07Z", "2021-09-14T06:32:07.000Z"),
        ("yyyy-mm-dd hh:mi:ss.mss", "2021-09-14 06:32:07.5", "2021-09-14T06:32:07.500Z"),
        ("yyyy-mm-dd hh:mi:ss.mss", "2021-09-14T06:32:07Z", "2021-09-14T06:32:07.000Z"),
        ("dd.mm.yy hh:mi", "1.2.24 3:04", "2024-02-01T03:04:00.000Z"),
        ("mm/dd/rrrr", "01/02/2044", "2044-01-02T00:00:00.000Z"),
        ("YYYYMMDDHHMISS", 20210914063207, "2021-09-14T06:32:07.000Z"),
    ],
)
def test_time_masks(mask, raw, expected):
    assert times.to_iso(time_mask(mask).read(raw, UTC)) == expected


def test_the_zone_applies_only_to_times_that_name_none():
    zone, mask = ZoneInfo("Europe/Bratislava"), time_mask("dd.mm.yyyy hh:mi")
    stamps = [mask.read(raw, zone) for raw in ("1.7.2024 12:00", "2024-07-01T10:00Z")]
    assert [times.to_iso(stamp) for stamp in stamps] == ["2024-07-01T10:00:00.000Z"] * 2


@pytest.mark.parametrize(
    ("mask", "raw"),
    [("UNIX", 1648731311123), ("UNIX", True), ("dd.mm.yyyy", "31.2.2024"), ("yyyymmdd", 2024111)],
)
def test_a_time_that_does_not_fit_is_never_guessed(mask, raw):
    with pytest.raises(BadValue):
        time_mask(mask).read(raw, UTC)


@given(st.text())
def test_no_text_breaks_out_of_a_json_template(text):
    template = payload_template('{"a": {value}, "b": "x\\"{value}y", "c": 1}')
    assert orjson.loads(template.render(text)) == {"a": text, "b": f'x"{text}y', "c": 1}


@pytest.mark.parametrize(
    ("template", "value", "payload"),
    [("SET {value}", "on", "SET on"), ("[{value}]", True, "[true]"), ('"{value}"', 1.5, '"1.5"')],
)
def test_templates(template, value, payload):
    assert payload_template(template).render(value) == payload
