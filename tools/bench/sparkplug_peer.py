"""What one would write with paho-mqtt and pysparkplug: decode, and fill a plain table.

It runs in an environment of its own, and prints the table's size at each given message count.
"""

import sys
from typing import Any

import pysparkplug
from paho.mqtt import client as paho


def main(port: int, *marks: int) -> None:
    births: dict[str, Any] = {}
    table: dict[tuple[str, str], Any] = {}
    count = 0

    def on_message(_: Any, __: Any, message: Any) -> None:
        nonlocal count
        _, _, kind, source = message.topic.split("/", 3)
        if kind == "DDATA":
            for metric in pysparkplug.DData.decode(message.payload, birth=births[source]).metrics:
                table[source, metric.name] = metric.value
        elif kind == "DBIRTH":
            births[source] = pysparkplug.DBirth.decode(message.payload)
        count += 1
        if count in marks:
            print(len(table), flush=True)

    client = paho.Client("peer")
    client.on_message = on_message
    client.connect("127.0.0.1", port, keepalive=600)
    client.subscribe("#")
    client.loop_forever()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
