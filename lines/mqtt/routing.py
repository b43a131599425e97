"""Which station a topic belongs to, in D2000's order."""

from collections.abc import Callable, Container, Mapping
from typing import Generic, TypeVar

from lines.mqtt.expressions import ExpressionIndex, is_literal

T = TypeVar("T")

EVERY_TOPIC = "#"
OTHER_TOPICS = ".*"


class Router(Generic[T]):
    """`#`; else the exact topic; else expressions in descending order of address; else `.*`."""

    def __init__(
        self,
        targets: Mapping[str, T],
        on_overrun: Callable[[str], None],
        exact_only: Container[object] = (),
    ) -> None:
        """`exact_only` are addresses that devices chose, and so are never run as expressions."""
        self._targets = targets
        self._expressions = ExpressionIndex(
            (
                each
                for each in targets
                if not (each == OTHER_TOPICS or each in exact_only or is_literal(each))
            ),
            on_overrun,
        )

    def route(self, topic: str) -> tuple[T | None, bool]:
        """The target, and whether the answer may be cached."""
        for address in (EVERY_TOPIC, topic):
            if address in self._targets and address != OTHER_TOPICS:
                return self._targets[address], True
        matched, is_final = self._expressions.first_match(topic)
        # A topic that a suspended expression may own must not feed another station's points.
        return self._targets.get(matched or OTHER_TOPICS) if is_final else None, is_final
