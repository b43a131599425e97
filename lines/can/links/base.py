"""What all links share: their end, and the way of a frame out of the machine."""

import asyncio
import errno
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, NamedTuple, NoReturn

from kom.commands import Command
from kom.errors import LinkError, WriteFailed
from kom.text import printable
from lines.can.frames import Frame, Match
from lines.can.links.backlog import Backlog, backlog_of
from lines.can.links.departures import Departure, Departures
from lines.can.links.echoes import Echoes
from lines.can.reporting import Reporter
from lines.can.settings import CanLineConfig

if TYPE_CHECKING:
    from can import BusABC

MAX_FILTERS = 512
"""The kernel's CAN_RAW_FILTER_MAX."""
QUEUE_FULL = (errno.ENOBUFS, errno.EAGAIN)
_STUCK = "a frame did not leave in time"


class Outgoing(NamedTuple):
    can_id: int
    data: bytes
    is_fd: bool
    bitrate_switch: bool


class Sink(NamedTuple):
    """Takes what a link receives, in the order in which it happened."""

    on_frames: Callable[[list[Frame]], None]
    on_loss: Callable[[str], None]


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
        self.is_stuck = False
        """It was given up with bytes that did not leave, so a goodbye would hang behind them."""
        self._worker = worker
        self._ended = asyncio.Event()
        self._cause: BaseException | None = None
        self._turn = asyncio.Lock()
        self._backlog = self._find_backlog()
        self._departures = Departures(self._backlog, self._withdraw, self.lose)
        self._echoes = Echoes(config)

    # What a kind of link implements.

    @abstractmethod
    def start_reading(self) -> None: ...

    @abstractmethod
    def stop_reading(self) -> None: ...

    @abstractmethod
    async def _hand_over(self, frame: Outgoing, command: Command) -> bool:
        """False if the queue is full. Marks the command as soon as the frame may get out."""

    def join(self) -> None:  # noqa: B027
        """Block until nothing uses the bus any more. Called off the loop."""

    def set_filters(self, matches: list[Match]) -> None:  # noqa: B027
        """Ask for no frames but these, where that saves work."""

    def _find_backlog(self) -> Backlog:
        return backlog_of(self.bus)

    def _discard(self) -> bool:
        """Drop what has not left. False if the link must be opened again."""
        return self._backlog.discard()

    # Its life.

    async def serve(self) -> NoReturn:
        self.start_reading()
        try:
            await self._ended.wait()
        finally:
            self.fail("the line has stopped")
        assert self._cause is not None
        raise self._cause

    def fail(self, cause: str | BaseException) -> None:
        """End `serve` with a LinkError, or with the exception of a bug."""
        if self._cause is None:
            self._cause = LinkError(cause) if isinstance(cause, str) else cause
            self.stop_reading()
            self._ended.set()
        self.abandon_frames(str(self._cause))

    def lose(self, error: BaseException) -> None:
        self.fail(f"lost {self.config.channel}: {cause_of(error)}")

    # Receiving.

    def _deliver(self, frames: list[Frame]) -> None:
        if self._echoes.expected:
            received, frames = len(frames), self._echoes.without_own(frames)
            if own := received - len(frames):
                self.reporter.counters["echoes"] += own
        self.sink.on_frames(frames)

    # Sending.

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """To be held around `send`. A frame that is built inside it is built from fresh values."""
        async with self._turn:
            if self._backlog.takes_one_frame and (earlier := self._departures.latest):
                await asyncio.shield(earlier)
            yield

    async def send(self, frame: Outgoing, command: Command) -> Departure | None:
        """None if there is no room, and nothing was sent. Raises WriteFailed.

        A frame that has not left by the command's deadline is withdrawn, awaited or not.
        """
        has_room = self._has_room()
        if self._cause is not None:
            raise WriteFailed(str(self._cause))
        if not has_room or self.loop.time() >= command.deadline:
            return None
        self._echoes.expect((frame.can_id, frame.data))
        try:
            is_taken = await self._hand_over(frame, command)
        finally:
            if not command.is_sent:
                self._echoes.cancel((frame.can_id, frame.data))
        return self._watch(command) if is_taken else None

    async def until_left(self, departure: Departure) -> None:
        """Raises WriteFailed. Cancelling it withdraws the frame."""
        try:
            cause = await asyncio.shield(departure)
        except asyncio.CancelledError:
            self._departures.look()
            if not departure.done():
                self._withdraw()
            raise
        if cause is not None:
            raise WriteFailed(cause)

    def abandon_frames(self, cause: str) -> None:
        """Withdraw the frames that have not left, as far as the system allows."""
        if self._departures.latest is not None:
            self._departures.give_up(cause)
            if not self._discard():
                self.is_stuck = True
                self.fail(f"{self.config.channel} is stuck: {cause}")

    def _watch(self, command: Command) -> Departure:
        if self._cause is not None:
            self.is_stuck = not self._discard()
            raise WriteFailed(str(self._cause))
        return self._departures.watch(command.deadline)

    def _has_room(self) -> bool:
        try:
            return self._cause is None and (
                not self._backlog.takes_one_frame or self._backlog.is_empty()
            )
        except OSError as error:
            self.lose(error)
            return False

    def _withdraw(self) -> None:
        self.reporter.complain("frames_stuck", _STUCK)
        self.abandon_frames(_STUCK)


def is_system_error(error: BaseException) -> bool:
    return isinstance(error, OSError) or isinstance(error.__cause__, OSError)


def cause_of(error: BaseException) -> str:
    """python-can wraps the error that says what happened."""
    inner = error.__cause__ or error
    return printable(getattr(inner, "strerror", None) or str(inner) or type(inner).__name__)[:200]
