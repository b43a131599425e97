import pytest

from tests.lines.mqtt.client.rigs import SessionRig
from tests.support.scripted_broker import ScriptedBroker


@pytest.fixture
def rig():
    return SessionRig().connect()


@pytest.fixture
async def broker():
    async with ScriptedBroker() as scripted:
        yield scripted
