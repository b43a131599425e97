"""Rollout, init and running, for one connection at a time. It takes the time and does no I/O.

    ROLLOUT       --sent-->  WAIT_ROLLOUT  --ids-->  INIT  --sent-->  WAIT_INIT  --0-->  RUNNING
    WAIT_ROLLOUT  --refused-->                 INIT if older ids are known, else ROLLOUT
    WAIT_ROLLOUT  --no answer, or not ours-->  the same
    WAIT_INIT     --refused-->                 ROLLOUT, unless the ids are preconfigured
    WAIT_INIT     --no answer-->               INIT

Each failure waits longer. Ids are kept until new ones come: a portal that has once refused an init
may well refuse the rollout too, and the gateway must not be left with nothing.
"""

import secrets
from enum import StrEnum
from math import inf
from typing import NamedTuple
from xml.etree.ElementTree import Element

from kom.backoff import Backoff
from kom.keeping import KeptValues
from kom.values import parse_number, quoted
from lines.juconn.documents import child, value_of
from lines.juconn.settings import JuconnConfig, check_id

_PORTAL_ERRORS = {
    ("rollout", 404): "gateway not found; register its serial number in the portal",
    ("rollout", 409): "gateway not in rollout state; allow a new rollout in the portal",
    ("init", 404): "gateway not found",
    ("init", 409): "gateway not in a valid state",
    ("init", 500): "it found no request id",
}


class Phase(StrEnum):
    ROLLOUT = "rollout"
    WAIT_ROLLOUT = "waiting for the rollout result"
    INIT = "init"
    WAIT_INIT = "waiting for the init result"
    RUNNING = "running"


class Identity(NamedTuple):
    customer_id: str
    gateway_id: str

    def topic(self, name: str) -> str:
        return f"{self.customer_id}/fp/{self.gateway_id}/{name}"


class Assignment(NamedTuple):
    """The optional part of a rollout result."""

    url: str | None
    qos: int | None
    configuration: Element | None


class LifeCycle:
    def __init__(self, config: JuconnConfig, memory: KeptValues, key: str) -> None:
        self.config, self._memory, self._key = config, memory, key
        self.phase = Phase.INIT
        self.due = 0.0
        """When `poll` next has something to do."""
        self.trouble: str | None = None
        """Why the last attempt has failed."""
        self.failures = 0
        self.portal_version: str | None = None
        self._request_id = ""
        self._backoff = Backoff(config.reconnect_delay, config.max_reconnect_delay)

    @property
    def identity(self) -> Identity | None:
        if self.config.customer_id and self.config.gateway_id:
            return Identity(self.config.customer_id, self.config.gateway_id)
        stored = self._memory.get(f"{self._key}/ids")
        return Identity(*stored) if stored else None

    @property
    def is_rolling_out(self) -> bool:
        return self.identity is None or self.phase in (Phase.ROLLOUT, Phase.WAIT_ROLLOUT)

    @property
    def identity_in_use(self) -> Identity | None:
        return None if self.is_rolling_out else self.identity

    def forget_identity(self) -> None:
        self._memory.put(f"{self._key}/ids", None)
        self.start_over()

    def start_over(self) -> None:
        """The connection has ended, or the data model has changed. A delay still holds."""
        if self.phase not in (Phase.ROLLOUT, Phase.INIT):
            self.due = 0.0
        self.phase = Phase.ROLLOUT if self.is_rolling_out else Phase.INIT

    def poll(self, now: float) -> str | None:
        """The id of a request that is to be sent now. The phase then tells which."""
        if now < self.due:
            return None
        silence = f"within {self.config.result_timeout:g} s"
        if self.phase is Phase.WAIT_ROLLOUT:
            self._fail_rollout(now, f"the portal did not answer the rollout {silence}")
            return None
        if self.phase is Phase.WAIT_INIT:
            self._fail(now, Phase.INIT, f"the portal did not answer the init {silence}")
            return None
        if self.is_rolling_out:
            number = self._memory.get(f"{self._key}/rollouts", 0) + 1
            self._memory.put(f"{self._key}/rollouts", number)
            self.phase, suffix = Phase.WAIT_ROLLOUT, str(number)
        else:
            self.phase, suffix = Phase.WAIT_INIT, secrets.token_hex(8)
        self._request_id = f"{self.config.serial_number}_{suffix}"
        self.due = now + self.config.result_timeout
        return self._request_id

    def on_rollout_result(self, result: Element, now: float) -> Assignment | None:
        if self.phase is not Phase.WAIT_ROLLOUT:
            return None
        ids = [value_of(result, key) or "" for key in Identity._fields]
        try:
            if value_of(result, "response_id") != self._request_id:
                raise ValueError("the rollout result answers another request")
            _check_error_code(result, "rollout")
            for each in ids:
                check_id(each)
        except ValueError as error:
            self._fail_rollout(now, str(error))
            return None
        self._memory.put(f"{self._key}/ids", ids)
        self.portal_version = value_of(result, "portal_version") or self.portal_version
        self.phase, self.due = Phase.INIT, now
        url = qos = None
        if (broker := child(result, "data_broker_details")) is not None:
            url, qos = value_of(broker, "url") or None, value_of(broker, "qos")
        return Assignment(
            url,
            int(qos) if qos in ("0", "1", "2") else None,
            child(result, "gateway_configuration"),
        )

    def on_init_result(self, result: Element, now: float) -> None:
        response_id = value_of(result, "response_id")
        is_nameless_error = not response_id and value_of(result, "error_code") == "500"
        if self.phase is not Phase.WAIT_INIT:
            return
        if response_id != self._request_id and not is_nameless_error:
            return
        try:
            _check_error_code(result, "init")
        except ValueError as error:
            self._fail(now, Phase.INIT if self.config.gateway_id else Phase.ROLLOUT, str(error))
            return
        self.portal_version = value_of(result, "portal_version") or self.portal_version
        self.phase, self.due, self.trouble = Phase.RUNNING, inf, None
        self._backoff.reset()

    def _fail_rollout(self, now: float, cause: str) -> None:
        self._fail(now, Phase.INIT if self.identity else Phase.ROLLOUT, cause)

    def _fail(self, now: float, phase: Phase, cause: str) -> None:
        self.phase, self.due, self.trouble = phase, now + self._backoff.next_delay(), cause
        self.failures += 1


def _check_error_code(result: Element, step: str) -> None:
    text = value_of(result, "error_code")
    code = parse_number(text or "")
    if not isinstance(code, int):
        raise ValueError(f"the {step} result has the error_code {quoted(text)}")
    if code != 0:
        meaning = _PORTAL_ERRORS.get((step, code), "a code that its manual does not list")
        raise ValueError(f"the portal refused the {step} with {quoted(code)}: {meaning}")
