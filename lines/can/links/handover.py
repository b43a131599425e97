"""One call of python-can's `send` in a thread, which the loop can call off until it begins."""

import re
import threading
import time
from typing import TYPE_CHECKING

from lines.can.frames import EXTENDED, LARGEST_ID
from lines.can.links.base import QUEUE_FULL, Outgoing

if TYPE_CHECKING:
    from can import BusABC

_QUEUE_FULL_TEXT = re.compile(r"(buffer|queue)( is)? full|no buffer space", re.IGNORECASE)
_SEND_TIMEOUT = 0.1
_LEAST_TIME = 0.002


class Handover:
    def __init__(self, bus: "BusABC", frame: Outgoing, seconds: float) -> None:
        self._bus = bus
        self._frame = frame
        self._deadline = time.monotonic() + seconds
        self._lock = threading.Lock()
        self._is_called_off = False
        self._may_be_taken = False

    def call_off(self) -> bool:
        """False if it is too late: the driver has the frame, or may have."""
        with self._lock:
            self._is_called_off = True
            return not self._may_be_taken

    def run(self) -> bool:
        """In the thread. False if nothing was sent, for lack of room or time."""
        import can

        frame = self._frame
        message = can.Message(
            arbitration_id=frame.can_id & LARGEST_ID,
            is_extended_id=bool(frame.can_id & EXTENDED),
            data=frame.data,
            is_fd=frame.is_fd,
            bitrate_switch=frame.bitrate_switch,
        )
        with self._lock:
            # A driver that waits for room must give up early enough for the answer to be known.
            timeout = min(_SEND_TIMEOUT, (self._deadline - time.monotonic()) / 4)
            if self._is_called_off or timeout < _LEAST_TIME:
                return False
            self._may_be_taken = True
        try:
            self._bus.send(message, timeout)
        except (ValueError, NotImplementedError):
            self._may_be_taken = False
            raise
        except (can.CanError, OSError) as error:
            code = getattr(error, "error_code", None) or getattr(error, "errno", None)
            if code not in QUEUE_FULL and not _QUEUE_FULL_TEXT.search(str(error)):
                raise
            self._may_be_taken = False
        return self._may_be_taken
