"""Why a broker may have hung up. MQTT 3.1.1 gives it no other way to refuse most things."""

from collections.abc import Iterable

from lines.mqtt.client import codec
from lines.mqtt.client.options import Will
from lines.mqtt.client.state import Publication
from lines.mqtt.client.subscriptions import Request, listed


def for_connect(will: Will | None) -> str:
    if will is None or not (will.qos == 2 or will.retain):
        return "CONNECT; check whether this port expects TLS, a client certificate or WebSocket"
    return (
        f"CONNECT, which had a {_kind(will.qos, will.retain)} will; some brokers do not support "
        "that. If this one does, check that the port suits the line's transport and encryption"
    )


def for_requests(requests: Iterable[Request], publication: Publication | None) -> str | None:
    """What went unanswered on an accepted connection, if anything."""
    suspects = []
    if request := next(iter(requests), None):
        name = "SUBSCRIBE to" if request.answer == codec.SUBACK else "UNSUBSCRIBE from"
        suspects.append(f"{name} {listed([f'{n} (QoS {qos})' for n, qos in request.filters])}")
    if publication is not None:
        suspects.append(name_publication(publication))
    if not suspects:
        return None
    return (
        f"{' or '.join(suspects)}; "
        "some brokers do so when their access rules forbid a request, or they do not support it"
    )


def name_publication(publication: Publication) -> str:
    flags = publication.flags
    kind = _kind((flags & codec.QOS_MASK) >> 1, bool(flags & codec.RETAIN))
    return f"a {kind} PUBLISH to {publication.topic.decode()[:200]}"


def _kind(qos: int, retain: bool) -> str:
    return f"retained QoS {qos}" if retain else f"QoS {qos}"
