"""What one would write with paho-mqtt or gmqtt: parse each message and fill a plain table.

Prints the table's size after the warm-up and again after the last message.
"""

import asyncio
import importlib
import sys
from typing import Any


def main(library: str, parser: str, port: int, qos: int, marks: set[int]) -> None:
    loads = importlib.import_module(parser).loads
    table: dict[tuple[str, str], Any] = {}
    count = 0

    def store(topic: str, payload: bytes) -> None:
        nonlocal count
        for field, value in loads(payload).items():
            table[topic, field] = value
        count += 1
        if count in marks:
            print(len(table), flush=True)

    async def with_gmqtt() -> None:
        import gmqtt

        def on_message(_: Any, topic: str, payload: bytes, *__: Any) -> int:
            store(topic, payload)
            return 0

        client = gmqtt.Client("peer")
        client.on_message = on_message
        await client.connect("127.0.0.1", port, keepalive=600, version=gmqtt.constants.MQTTv311)
        client.subscribe("#", qos=qos)
        await asyncio.Event().wait()

    if library == "gmqtt":
        asyncio.run(with_gmqtt())
    else:
        from paho.mqtt import client as paho

        client = paho.Client(paho.CallbackAPIVersion.VERSION2, "peer")
        client.on_message = lambda _, __, message: store(message.topic, message.payload)
        client.connect("127.0.0.1", port, keepalive=600)
        client.subscribe("#", qos)
        client.loop_forever()


if __name__ == "__main__":
    library, parser, port, qos, *marks = sys.argv[1:]
    main(library, parser, int(port), int(qos), set(map(int, marks)))
