"""A TCP relay on loopback, whose link can die, be cut or turn connections away."""

import ctypes
import socket
import struct
import threading
from contextlib import suppress

SO_ATTACH_FILTER = 26
SO_DETACH_FILTER = 27
# A socket filter of one instruction, "return 0", which drops every packet.
DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))


class Relay:
    """Passes connections to `.port` on to `target_port`. Use it as a context manager."""

    def __init__(self, target_port):
        self.target_port = target_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.connections = 0  # how many were passed on so far
        self._pairs = []
        self._lock = threading.Lock()
        self._is_refusing = False
        self._is_dead = False
        self._acceptor = threading.Thread(target=self._accept, daemon=True)

    def __enter__(self):
        self._acceptor.start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        self.cut()

    def go_dead(self):
        """Drop every packet from the clients, as a dead link does, while TCP stays open.

        Their kernel retransmits, and delivers after `revive` whatever it still has.
        """
        with self._lock:
            self._is_dead = True
            for link in self._client_side():
                drop_packets(link)

    def revive(self):
        with self._lock:
            self._is_dead = False
            for link in self._client_side():
                with suppress(OSError):
                    link.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)

    def cut(self):
        """Close the present connections at both ends."""
        with self._lock:
            for pair in self._pairs:
                _shut(pair)

    def refuse(self, is_refusing=True):
        """Close each new connection at once."""
        self._is_refusing = is_refusing

    def _client_side(self):
        return [self._listener, *(client for client, _ in self._pairs)]

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with client, socket.socket() as target:
            if self._is_refusing or target.connect_ex(("127.0.0.1", self.target_port)):
                return
            pair = (client, target)
            for link in pair:
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._lock:
                self._pairs.append(pair)
                self.connections += 1
                if self._is_dead:
                    drop_packets(client)
                else:
                    with suppress(OSError):  # It may have inherited the listener's filter.
                        client.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)
            back = threading.Thread(target=_copy, args=(target, client), daemon=True)
            back.start()
            _copy(client, target)
            back.join()
            with self._lock:
                self._pairs.remove(pair)


def drop_packets(link):
    program = struct.pack("HP", 1, ctypes.addressof(DROP_ALL))
    link.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)


def _copy(source, sink):
    with suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    _shut((source, sink))


def _shut(links):
    for link in links:
        with suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)
