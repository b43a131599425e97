from contextlib import AsyncExitStack

import pytest

from tests.lines.mqtt.site import mqtt_line


@pytest.fixture
async def start(tmp_path):
    """`rig = await start(yaml)` gives a connected MQTT line named `l`."""
    async with AsyncExitStack() as stack:
        yield lambda body: stack.enter_async_context(mqtt_line(body, tmp_path))
