"""What all links share: their end, and sending through python-can."""

import asyncio
import errno
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from kom.errors import LinkError, WriteFailed
from kom.text import printable
from lines.can.frames import EXTENDED, LARGEST_ID, Frame, Match
from lines.can.reporting import Reporter
from lines.can.settings import CanLineConfig

if TYPE_CHECKING:
    from can import BusABC

MAX_FILTERS = 512
"""The kernel's CAN_RAW_FILTER_MAX."""
QUEUE_FULL = (errno.ENOBUFS, errno.EAGAIN)
_QUEUE_FULL_TEXT = re.compile(r"(buffer|queue)( is)? full|no buffer space", re.IGNORECASE)
_SEND_TIMEOUT = 0.1


class Outgoing(NamedTuple):
    can_id: int
    data: bytes
    is_fd: bool
    bitrate_switch: bool


class Sink(NamedTuple):
    """Takes what a link receives."""

    on_frames: Callable[[list[Frame]], None]


class Link(ABC):
    restarts_itself = False
    """Whether bus-off ends without the adapter being opened again."""

    def __init__(
        self, config: CanLineConfig, bus: "BusABC", worker: Executor, sink: Sink, reporter: Reporter
    ) -> None:
        """`worker` has one thread, for all that may block."""
        self.config = config
        self.sink = sink
        self.reporter = reporter
        self.bus = bus
        self.loop = asyncio.get_running_loop()
        self._worker = worker
        self._ended = asyncio.Event()
        self._cause: BaseException | None = None

    @abstractmethod
    def start_reading(self) -> None: ...

    @abstractmethod
    def stop_reading(self) -> None: ...

    def join(self) -> None:  # noqa: B027
        """Block until nothing reads the bus any more. Called off the loop."""

    def set_filters(self, matches: list[Match]) -> None:  # noqa: B027
        """Ask for no frames but these, where that saves work."""

    async def serve(self) -> NoReturn:
        self.start_reading()
        try:
            await self._ended.wait()
        finally:
            self.stop_reading()
        assert self._cause is not None
        raise self._cause

    def fail(self, cause: str | BaseException) -> None:
        """End `serve` with a LinkError, or with the exception of a bug."""
        if self._cause is None:
            self._cause = LinkError(cause) if isinstance(cause, str) else cause
            self.stop_reading()
            self._ended.set()

    def lose(self, error: BaseException) -> None:
        self.fail(f"lost {self.config.channel}: {cause_of(error)}")

    async def send(self, frame: Outgoing) -> bool:
        """False if the adapter's queue is full, and nothing was sent. Raises WriteFailed."""
        import can

        message = can.Message(
            arbitration_id=frame.can_id & LARGEST_ID,
            is_extended_id=bool(frame.can_id & EXTENDED),
            data=frame.data,
            is_fd=frame.is_fd,
            bitrate_switch=frame.bitrate_switch,
        )
        caller = asyncio.current_task()

        def send_if_wanted() -> None:
            if self._cause is not None or (caller and caller.cancelling()):
                raise WriteFailed("the link ended before the frame was sent")
            self.bus.send(message, _SEND_TIMEOUT)

        try:
            await self.loop.run_in_executor(self._worker, send_if_wanted)
        except (can.CanError, OSError, ValueError, NotImplementedError) as error:
            code = getattr(error, "error_code", None) or getattr(error, "errno", None)
            if code in QUEUE_FULL or _QUEUE_FULL_TEXT.search(str(error)):
                return False
            if is_system_error(error):
                self.lose(error)
            raise WriteFailed(f"the adapter refused the frame: {cause_of(error)}") from None
        return True


def is_system_error(error: BaseException) -> bool:
    return isinstance(error, OSError) or isinstance(error.__cause__, OSError)


def cause_of(error: BaseException) -> str:
    """python-can wraps the error that says what happened."""
    inner = error.__cause__ or error
    return printable(getattr(inner, "strerror", None) or str(inner) or type(inner).__name__)[:200]
