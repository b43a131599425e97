from functools import partial

import pytest

from tests.lines.juconn.site import Portal, gateway
from tests.support.mosquitto import Mosquitto
from tests.support.mqtt_observer import observing


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def portal(broker):
    with observing(broker.port, "#") as observer:
        yield Portal(observer)


@pytest.fixture
def start(tmp_path, broker, portal):
    return partial(gateway, tmp_path, broker.port)
