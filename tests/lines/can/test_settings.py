import sys

import pytest

from kom.config.problems import ConfigError
from lines.can.links.opening import bus_arguments
from tests.lines.can.site import load

BYTE = 'points: {p: {type: Co, address: "0|8@1+"}}'


@pytest.mark.parametrize(
    ("station", "cause"),
    [
        ("address: Statsu", "did you mean Status"),
        ("address: Long", "several frames"),
        ("address: 0x20000000", "not a frame id"),
        ("address: 0x800, extended: false", "11 bits"),
        ("address: pgn:0xEF05", "destination: 5"),
        ("address: pgn:61444, destination: 1", "broadcast"),
        ("address: 1, source: 1", "for J1939"),
        ("address: 1, length: 9", "a frame has"),
        ("address: 1, cycle: 1s", "no output"),
        (f"address: 1, length: 12, {BYTE}", "fd: true"),
        (f"address: pgn:65280, {BYTE}", "source:"),
        (f"address: 1, {BYTE}}}\n  t: {{address: 1, {BYTE}", "sends this frame too"),
        ("address: Status, points: {p: {type: Ai, address: Sped}}", "did you mean Speed"),
        ("address: Status, points: {p: {type: Ai, address: Speed, scale: 0.01}}", "already"),
        ("address: Status, points: {p: {type: Di, address: Speed}}", "is scaled"),
        ("address: Status, points: {p: {type: Ao, address: Speed, start_value: 400}}", "maximum"),
        ("address: 1, points: {p: {type: Ai, address: Speed}}", "not bit notation"),
        ('address: 1, points: {p: {type: Ai, address: "0|16@2+"}}', "is not like"),
        ('address: 1, points: {p: {type: Ai, address: "0|16@1f"}}', "32 or 64"),
        ('address: 1, points: {p: {type: Ai, address: "56|16@0+"}}', "most significant"),
    ],
)
def test_mistakes_name_their_cause(tmp_path, station, cause):
    with pytest.raises(ConfigError, match=cause):
        load(tmp_path, f"dbc: bus.dbc\nstations:\n  s: {{{station}}}")


@pytest.mark.parametrize("text", ["BO_ nonsense", "", "\x00\x1b[2J"])
def test_a_bad_dbc_file(tmp_path, text):
    with pytest.raises(ConfigError, match="DBC file") as caught:
        load(tmp_path, "dbc: bus.dbc", text)
    assert "\x1b" not in str(caught.value)


def test_without_cantools(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cantools", None)
    with pytest.raises(ConfigError, match=r"kom\[dbc\]"):
        load(tmp_path, "dbc: bus.dbc")


def test_options_are_retyped(tmp_path):
    body = """
        interface: kvaser
        channel: 0
        bitrate: 250000
        options: {a: 0x10, b: false, c: 0.5, d: 007, e: "text:12", f: [1, x]}
        """
    options = {"a": 16, "b": False, "c": 0.5, "d": "007", "e": "12", "f": [1, "x"]}
    arguments = bus_arguments(load(tmp_path, body).lines["l"].config)
    assert repr(arguments) == repr({"channel": 0, "bitrate": 250000, **options})
