"""The portal's config, cmd and state requests: one at a time, and each at most once."""

import asyncio
import hashlib
import re
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple, NoReturn
from xml.etree.ElementTree import Element

from kom.keeping import KeptReceipts
from lines.juconn import messages
from lines.juconn.documents import (
    LARGEST_PAYLOAD,
    BadDocument,
    child,
    node,
    read,
    read_tixml,
    value_of,
)
from lines.juconn.gateway import Gateway
from lines.juconn.statements import ErrNo, Failure, Statements, is_pending
from lines.mqtt.client import PublishError

KINDS = ("config", "cmd", "state")
MOST_WAITING, MOST_STATEMENTS, RESULTS_KEPT = 32, 100, 32
INVALID_COMMAND = 500
PENDING = 202
"""KOM's own. The manual's 0 would claim that a queued Set is done, and its 500 that it failed."""
_REQUEST_ID = re.compile(rb'request_id"? *(?:: *|_=)"([ !#-~]{1,200})"')


class Request(NamedTuple):
    kind: str
    topic: str
    payload: bytes
    arrived: float


class Outcome(NamedTuple):
    error_code: int
    answers: list[Element]


def statements_in(holder: Element | None) -> list[Element]:
    """As elements, or as XML in a string. Raises BadDocument."""
    if holder is None:
        return []
    return list(holder) or list(read_tixml(holder.get("_") or holder.text or ""))


def _statements_of(kind: str, document: Element) -> list[Element]:
    if kind == "state":
        return [node("Get", _=value_of(document, "path") or "", ver="y")]
    names = ("config", "config_xml") if kind == "config" else ("cmd",)
    return statements_in(child(document, *names))


class Requests:
    def __init__(
        self,
        gateway: Gateway,
        statements: Statements,
        receipts: KeptReceipts,
        committed: Callable[[], Awaitable[bool]],
        counters: Counter[str],
    ) -> None:
        self._gateway, self.statements = gateway, statements
        self._receipts, self._committed, self._counters = receipts, committed, counters
        self._waiting: asyncio.Queue[Request] = asyncio.Queue(MOST_WAITING)
        self._waiting_bytes = 0
        self._outcomes: dict[int, Outcome] = {}

    def add(self, kind: str, topic: str, payload: bytes) -> None:
        if self._waiting.full() or self._waiting_bytes > LARGEST_PAYLOAD:
            count = self._waiting.qsize()
            self._gateway.complain("commands_refused", "dropped a request: %d wait", count)
        else:
            self._waiting_bytes += len(payload)
            self._waiting.put_nowait(Request(kind, topic, payload, time.monotonic()))

    async def serve(self, publish: Callable[[str, bytes, int], Awaitable[None]]) -> NoReturn:
        while True:
            request = await self._waiting.get()
            self._waiting_bytes -= len(request.payload)
            # A Reset or SetConfig may end the connection, but only after its result has left.
            async with self._gateway.changing:
                config, qos = self._gateway.settings, self._gateway.broker_settings.qos
                request_id, (error_code, answers) = await self.carry_out(request)
                payload = messages.result(config, request.kind, error_code, request_id, answers)
                with suppress(PublishError):
                    await publish(f"{request.topic}Result", payload, qos)
            self._gateway.reconsider()

    async def carry_out(self, request: Request) -> tuple[str, Outcome]:
        salvaged = _REQUEST_ID.search(request.payload[:1000])
        request_id = salvaged[1].decode() if salvaged else ""
        statements: list[Element] = []
        try:
            try:
                document = read(request.payload)
                request_id = value_of(document, "request_id") or ""
                statements = _statements_of(request.kind, document)
            except BadDocument as error:
                raise Failure(ErrNo.MALFORMED, f"the request cannot be read: {error}") from None
            self._check(request.kind, document, statements)
            if all(each.tag == "Get" for each in statements):
                return request_id, await self._run(request, statements)
            return request_id, await self._run_once(request, request_id, statements)
        except Failure as failure:
            self.statements.turn_down(statements[:MOST_STATEMENTS], str(failure))
            return request_id, self._failed(failure, None, [])

    def _check(self, kind: str, document: Element, statements: list[Element]) -> None:
        if value_of(document, "serial_number") != self._gateway.config.serial_number:
            raise Failure(ErrNo.WRONG_SERIAL_NUMBER, "the serial_number is not this gateway's")
        if not 0 < len(statements) <= MOST_STATEMENTS:
            raise Failure(ErrNo.MALFORMED, f"a request has 1 to {MOST_STATEMENTS} statements")
        if kind == "config" and any(each.tag not in ("SetConfig", "Set") for each in statements):
            raise Failure(ErrNo.MALFORMED, "the config topic takes SetConfig and Set only")

    async def _run_once(self, request: Request, request_id: str, work: list[Element]) -> Outcome:
        """The receipt is committed first, so not even a restart can make it run twice."""
        if not request_id:
            raise Failure(ErrNo.MALFORMED, "the request_id is missing")
        digest = hashlib.sha256(request.kind.encode() + request.payload).digest()
        receipt = int.from_bytes(digest[:8])
        if receipt in self._receipts:
            self._counters["commands_repeated"] += 1
            if receipt not in self._outcomes:
                raise Failure(
                    ErrNo.ALREADY_RUN, "this request has come before; it is not run again"
                )
            return self._outcomes[receipt]
        self._receipts.add([receipt])
        await self._committed()
        outcome = await self._run(request, work)
        if sum(1 for answer in outcome.answers for _ in answer.iter()) <= 1000:
            self._outcomes[receipt] = outcome
        if len(self._outcomes) > RESULTS_KEPT:
            del self._outcomes[next(iter(self._outcomes))]
        return outcome

    async def _run(self, request: Request, statements: list[Element]) -> Outcome:
        """In order, up to the first that fails."""
        answers: list[Element] = []
        for place, statement in enumerate(statements):
            if time.monotonic() - request.arrived > self._gateway.config.result_timeout:
                late = Failure(ErrNo.FAILED, "not run: it has waited past result_timeout")
                self.statements.turn_down(statements[place:], str(late))
                return self._failed(late, statement, answers)
            try:
                answers.append(await self.statements.run(statement))
            except Failure as failure:
                self.statements.turn_down(statements[place + 1 :], "an earlier statement failed")
                return self._failed(failure, statement, answers)
        self._counters["received"] += 1
        return Outcome(PENDING if any(map(is_pending, answers)) else 0, answers)

    def _failed(self, failure: Failure, statement: Element | None, done: list[Element]) -> Outcome:
        self._gateway.complain("commands_refused", "a request of the portal failed: %s", failure)
        return Outcome(INVALID_COMMAND, [*done, failure.element(statement)])
