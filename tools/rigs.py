"""The peers of the fault runs. Most are those of the tests, which carry no type annotations."""

import socket
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any

from tests.support import modbus_bus, mosquitto, mqtt_observer, running, slcan

Mosquitto: Any = mosquitto.Mosquitto
ModbusBus: Any = modbus_bus.Bus
SlcanAdapter: Any = slcan.SlcanAdapter
KomProcess: Any = running.KomProcess
observing: Any = mqtt_observer.observing


@contextmanager
def counting_modbus_device() -> Iterator[int]:
    """Yields the port of a Modbus TCP device whose two registers count the reads."""
    numbers = count(1)

    def serve(listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                peer, _ = listener.accept()
                with peer, suppress(OSError):
                    while request := peer.recv(12, socket.MSG_WAITALL):
                        peer.sendall(
                            request[:4] + struct.pack(">HBBBI", 7, request[6], 3, 4, next(numbers))
                        )

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        yield listener.getsockname()[1]
