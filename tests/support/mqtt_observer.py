"""paho-mqtt as the other party on a broker."""

import threading
from contextlib import contextmanager

from paho.mqtt import client as paho


class Observer:
    """Collects (topic, payload) in `messages`; `client` publishes. It reconnects by itself."""

    def __init__(self, port, topic_filter):
        self.messages = []
        self.subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(0.05, 0.05)
        self.client.on_connect = lambda *_: self.client.subscribe(topic_filter, 2)
        self.client.on_subscribe = lambda *_: self.subscribed.set()
        self.client.on_disconnect = lambda *_: self.subscribed.clear()
        self.client.on_message = lambda _, __, got: self.messages.append((got.topic, got.payload))
        self.client.connect("127.0.0.1", port)


@contextmanager
def observing(port, topic_filter):
    observer = Observer(port, topic_filter)
    observer.client.loop_start()
    try:
        assert observer.subscribed.wait(15)
        yield observer
    finally:
        observer.client.disconnect()
        observer.client.loop_stop()
