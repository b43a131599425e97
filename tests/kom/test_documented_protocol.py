"""The example in docs/architecture.md is a working protocol."""

import asyncio
import re
from pathlib import Path

from kom import registry
from tests.support.running import running_site
from tests.support.waiting import until

PAGE = Path(__file__).parents[2] / "docs" / "architecture.md"


async def test_a_third_party_protocol_needs_no_change_in_the_core(tmp_path, monkeypatch, request):
    (tmp_path / "my_package.py").write_text(
        re.search(r"(?s)```python\n(.*?)```", PAGE.read_text())[1]
    )
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(
        "[kom.lines]\nrows = my_package:RowsLine\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    registry._entry_points.cache_clear()
    request.addfinalizer(registry._entry_points.cache_clear)
    peers = asyncio.Queue()
    server = await asyncio.start_server(lambda *pair: peers.put_nowait(pair), "127.0.0.1", 0)
    yaml = f"""
        lines:
          l:
            protocol: rows
            port: {server.sockets[0].getsockname()[1]}
            stations: {{s: {{points: {{p: {{type: Ao, address: temp}}}}}}}}
        """
    async with running_site(yaml, tmp_path) as service:
        reader, writer = await peers.get()
        point = service.driver.table.get("l.s.p")
        writer.write(b"temp 21.5\n")
        await until(lambda: point.value == 21.5)
        await service.driver.writer.write(point, 5)
        assert await reader.readline() == b"temp 5.0\n"
    writer.close()
    server.close()
