"""Any other python-can interface: a thread reads, because their `recv` may block."""

import asyncio
import socket
import struct
import threading
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from kom.commands import Command
from kom.errors import WriteFailed
from lines.can.frames import ERROR, EXTENDED, LARGEST_ID, REMOTE, Frame
from lines.can.links.base import Link, Outgoing, cause_of, is_system_error
from lines.can.links.handover import Handover

if TYPE_CHECKING:
    from can import Message

_POLL = 0.1
_BATCH = 256
_MAX_ERRORS_IN_A_ROW = 50
_LINUX_ERROR_CODING = ("virtual", "serial", "udp_multicast", "socketcand")


class ThreadedLink(Link):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._queue: deque[Frame] = deque()
        self._dropped = self._dropped_reported = 0
        self._is_drain_due = False
        self._handover: Handover | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="can reader", daemon=True)

    def start_reading(self) -> None:
        self._thread.start()

    def stop_reading(self) -> None:
        self._stopping.set()

    def abandon_frames(self, cause: str) -> None:
        if self._handover is not None:
            self._handover.call_off()
        super().abandon_frames(cause)

    def join(self) -> None:
        if self._thread.is_alive():
            self._thread.join(10 * _POLL)

    async def _hand_over(self, frame: Outgoing, command: Command) -> bool:
        import can

        handover = self._handover = Handover(self.bus, frame, command.deadline - self.loop.time())
        job = self._worker.submit(handover.run)
        try:
            return await asyncio.wrap_future(job)
        except asyncio.CancelledError:
            if not handover.call_off():
                job.add_done_callback(lambda _: self._tell(self._watch_unawaited, command))
            raise
        except (can.CanError, OSError, ValueError, NotImplementedError) as error:
            if is_system_error(error):
                self.lose(error)
                self._discard()
            raise WriteFailed(f"the adapter did not take the frame: {cause_of(error)}") from None
        finally:
            if not handover.call_off():
                command.mark_sent()

    def _watch_unawaited(self, command: Command) -> None:
        if self._cause is None:
            self._watch(command)

    def _discard(self) -> bool:
        super()._discard()
        return False  # a frame that was cut short leaves the adapter out of step

    def _drain(self) -> None:
        self._is_drain_due = False
        if self._stopping.is_set():
            return
        lost = self._dropped - self._dropped_reported
        frames: list[Frame] = []
        with suppress(IndexError):
            while len(frames) < _BATCH:
                frames.append(self._queue.popleft())
        try:
            if lost:
                self._dropped_reported += lost
                self.reporter.counters["dropped"] += lost
                self.reporter.complain(
                    "overruns", "%d frames lost: max_queued_frames was reached", lost
                )
                self.sink.on_loss("max_queued_frames was reached")
            self._deliver(frames)
        except Exception as bug:  # noqa: BLE001 - raised again by serve(), for the supervisor
            self.fail(bug)
        if self._queue and not self._is_drain_due:
            self._is_drain_due = True
            self.loop.call_soon(self._drain)

    def _on_unreadable(self, cause: str) -> None:
        self.reporter.complain("malformed", "skipped a frame: %s", cause)
        for _ in range(0, len(self._queue), _BATCH):  # these may be older than it
            self._drain()
        self.sink.on_loss("an unreadable frame was skipped")

    # In the thread.

    def _tell(self, callback: Any, *arguments: object) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(callback, *arguments)

    def _run(self) -> None:
        try:
            self._read_until_stopped()
        except Exception as error:  # noqa: BLE001 - vendors' drivers raise what they like
            self._tell(self.lose, error)

    def _read_until_stopped(self) -> None:
        import can

        errors = 0
        while not self._stopping.is_set():
            try:
                message = self.bus.recv(_POLL)
            except (can.CanError, ValueError, TypeError, IndexError, struct.error) as error:
                errors += 1
                if is_system_error(error) or errors >= _MAX_ERRORS_IN_A_ROW:
                    raise
                self._tell(self._on_unreadable, cause_of(error))
                self._stopping.wait(0.001 * errors)
                continue
            errors = 0
            if message is None:
                self._check_for_missed_end()
            else:
                self._enqueue(message)

    def _check_for_missed_end(self) -> None:
        """The socketcand interface takes a closed connection for silence, and spins on it."""
        connection = getattr(self.bus, "_SocketCanDaemonBus__socket", None)
        with suppress(BlockingIOError):
            if connection and not connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT):
                raise ConnectionError("socketcand closed the connection")

    def _enqueue(self, message: "Message") -> None:
        if not message.is_rx:
            return
        if len(self._queue) >= self.config.max_queued_frames:
            with suppress(IndexError):  # the loop has just emptied it
                self._queue.popleft()  # the newest frames tell the present state
                self._dropped += 1
        self._queue.append(self._frame_of(message))
        if not self._is_drain_due:
            self._is_drain_due = True
            self._tell(self._drain)

    def _frame_of(self, message: "Message") -> Frame:
        can_id = message.arbitration_id & LARGEST_ID
        if message.is_error_frame:
            is_decodable = self.config.interface in _LINUX_ERROR_CODING
            return ERROR | can_id * is_decodable, bytes(message.data)
        flags = EXTENDED * message.is_extended_id | REMOTE * message.is_remote_frame
        return can_id | flags, bytes(message.data)
