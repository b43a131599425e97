"""An slcan adapter on a pty. Its path is a link, so it can be pulled and plugged in again."""

import os
import termios
import tty
from contextlib import contextmanager, suppress


class SlcanAdapter:
    def __init__(self, folder):
        self.path = folder / "ttyCAN"
        self._heard = b""
        self._ends = ()

    def __enter__(self):
        self.plug()
        return self

    def __exit__(self, *_):
        self.pull()

    def plug(self):
        self._ends = master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        self.path.symlink_to(os.ttyname(slave))

    def pull(self):
        self.rows()
        self.path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    @contextmanager
    def blocked(self):
        """The port takes no bytes, as under flow control."""
        termios.tcflow(self._ends[1], termios.TCOOFF)
        try:
            yield
        finally:
            termios.tcflow(self._ends[1], termios.TCOON)

    def write(self, text):
        assert os.write(self._ends[0], text) == len(text)

    def send(self, can_id, data):
        self.write(f"t{can_id:03X}{len(data)}{data.hex()}\r".encode())

    def rows(self):
        with suppress(BlockingIOError):
            while self._ends:
                self._heard += os.read(self._ends[0], 4096)
        return self._heard.decode().split("\r")[:-1]

    def payloads(self):
        return [bytes.fromhex(row[5:]) for row in self.rows() if row.startswith("t")]
