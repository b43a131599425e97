"""Payload formats from other packages, each time in a new process: KOM looks for them once."""

import os
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).parents[3]
ENTRY_POINTS = """
[kom.mqtt_formats]
columns = columns:ColumnsFormat
broken = not_installed:Format
"""
COLUMNS = """
from kom.browse import SeenPoint
from kom.values import PointType
from kom.writes import Delivery
from lines.mqtt.formats import PayloadFormat
from lines.mqtt.text_format import TextReader


class ColumnsReader(TextReader):
    def decoder_for(self, station):
        points = [p for p in station.points if p.config.address.startswith("COL=")]

        def decode(payload, arrival):
            for point in points:
                arrival.update(point, payload.decode().split(";")[int(point.config.address[4:])])

        return decode

    async def write(self, point, raw):
        topic = f"{point.station.config.address}/{point.config.address[4:]}"
        await self.context.client.publish(topic, str(raw).encode())
        return Delivery.CONFIRMED


class ColumnsFormat(PayloadFormat):
    label = "column"
    address_prefixes = ("COL=",)
    address_meaning = "a column"

    def open(self, context):
        return ColumnsReader(context)

    def check_address(self, address):
        if not address[4:].isdigit():
            raise ValueError("a column is a number")

    def seen_points(self, payload, encoding):
        cells = enumerate(payload.decode().split(";")) if b";" in payload else ()
        return [SeenPoint("field", f"COL={n}", PointType.AI, cell, f"c{n}") for n, cell in cells]
"""
PRELUDE = """
import asyncio, sys
from pathlib import Path
from kom.config.loader import load_site
from kom.errors import KomError
from tests.lines.mqtt.site import line_yaml, mqtt_line
from tests.support.running import write_site
from tests.support.waiting import until
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "columns.py").write_text(COLUMNS)
    (metadata := tmp_path / "columns-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: columns\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text(ENTRY_POINTS)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, tmp_path)))}

    def run(script):
        command = [sys.executable, "-c", PRELUDE + dedent(script)]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=100
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_another_package_adds_a_payload_type_with_its_own_addresses(run):
    run('''
        SITE = """
        stations:
          s:
            address: t
            payload_type: columns
            points:
              a: {type: Ai, address: COL=0}
              b: {type: Co, address: COL=1}
              topic: {type: TxtI, address: IN_TOPIC}
        """

        async def main():
            async with mqtt_line(SITE, Path.cwd()) as rig:
                await rig.feed("t", "1.5;7")
                assert rig.values("s") == {"a": 1.5, "b": 7, "topic": "t"}
                await rig.write("s.b", 9)
                assert (await rig.peer.read_publish())[:2] == ("t/1", b"9")
                assert not [name for name in sys.modules if name.startswith("lines.sparkplug")]
                await rig.feed("other", "3;4")
                other, _ = rig.line.browser().sources()
                assert other.settings == {"address": "other", "payload_type": "columns"}
                assert [each.address for each in other.points] == ["COL=0", "COL=1"]

        asyncio.run(main())
    ''')


def test_mistakes_with_an_added_payload_type_are_named(run):
    said = run("""
        for kind, address in (
            ("columns", "COL=x"), ("json", "COL=1"), ("columns", "x"), ("broken", "IN_DATA")
        ):
            points = "{p: {type: Ai, address: %s}}" % address
            body = "stations: {s: {address: t, payload_type: %s, points: %s}}" % (kind, points)
            try:
                load_site(write_site(line_yaml(body), Path.cwd()))
            except KomError as error:
                print(error)
    """)
    assert "a column is a number" in said
    assert "a COL= address needs column payloads" in said
    assert "write JA=x for a JSON field, COL=x for a column, SA=x for a Sparkplug metric" in said
    assert "the payload type broken cannot be loaded: No module named 'not_installed'" in said
