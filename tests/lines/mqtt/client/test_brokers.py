"""Session state belongs to one broker."""

import pytest

from lines.mqtt.client import Endpoint, PublishError
from tests.support.scripted_broker import publish_packet

OTHER = Endpoint("127.0.0.1", 1884)


@pytest.mark.parametrize(("qos", "answer"), [(1, ""), (2, ""), (2, "50 02 00 01")])
def test_another_broker_neither_gets_nor_confirms_a_message_in_flight(rig, qos, answer):
    future = rig.publish(b"a", qos)
    rig.sent()
    rig.feed(answer)
    rig.connect(present=True, endpoint=OTHER).expect()
    assert isinstance(future.exception(0), PublishError)
    rig.connect(present=True).expect()


def test_another_address_of_one_name_is_another_broker(rig):
    future = rig.publish(b"a", 1)
    rig.sent()
    rig.session.connection_lost()
    rig.session.start(rig.options.endpoints[0], None, 0, address="127.0.0.2")
    rig.sent()
    rig.feed("20 02 01 00")
    rig.expect()
    assert isinstance(future.exception(0), PublishError)


def test_what_was_left_at_a_broker_is_known_on_return(rig):
    rig.session.subscriptions.want({"a": 2})
    rig.publish(b"a", 2)
    rig.sent()
    rig.feed("90 03 00 01 02", publish_packet("t", b"once", 2, 5))
    rig.session.subscriptions.want({})
    rig.connect(present=False, endpoint=OTHER).expect()
    assert rig.session.state.abandoned == set()
    rig.connect(present=True).expect("A2 05 00 03 00 01 61")
    assert rig.session.state.abandoned == {2}
    rig.feed(publish_packet("t", b"once", 2, 5, dup=True))
    assert rig.payloads == [b"once"]


def test_another_brokers_resend_is_no_copy(rig):
    rig.feed(publish_packet("t", b"a", 2, 5))
    rig.connect(present=True, endpoint=OTHER).feed(publish_packet("t", b"b", 2, 5, dup=True))
    assert rig.payloads == [b"a", b"b"]


def test_id_that_another_node_released_is_free_on_return(rig):
    rig.feed(publish_packet("t", b"a", 2, 5))
    rig.connect(present=True, endpoint=OTHER).feed("62 02 00 05")
    rig.connect(present=True).feed(publish_packet("t", b"a", 2, 5))
    assert rig.payloads == [b"a", b"a"]


def test_held_message_is_not_handed_over_again_on_return(rig):
    rig.hold = True
    rig.feed(publish_packet("t", b"a", 1, 5))
    rig.connect(present=False, endpoint=OTHER)
    rig.connect(present=True).feed(publish_packet("t", b"a", 1, 5, dup=True))
    rig.expect()
    rig.tickets[0].release()
    rig.expect("40 02 00 05")
    assert rig.payloads == [b"a"]
