"""What an error frame says, in the coding of linux/can/error.h."""

CONTROLLER, BUS_OFF, RESTARTED = 0x004, 0x040, 0x100
_RECEIVE_OVERFLOW = 0x01

_CLASSES = {
    0x001: "transmit timeout",
    0x002: "arbitration lost",
    0x008: "protocol violation (check the bit rate and the termination)",
    0x010: "transceiver fault (check the wiring)",
    0x020: "no acknowledgement (is any other node on the bus?)",
    BUS_OFF: "bus-off",
    0x080: "bus error",
    RESTARTED: "controller restarted",
}
_CONTROLLER_STATES = {
    _RECEIVE_OVERFLOW: "receive buffer overflow",
    0x02: "transmit buffer overflow",
    0x0C: "error warning level",
    0x30: "error passive",
    0x40: "error active again",
}


def tells_of_loss(classes: int, data: bytes) -> bool:
    return bool(_controller_state(classes, data) & _RECEIVE_OVERFLOW)


def _controller_state(classes: int, data: bytes) -> int:
    return data[1] if classes & CONTROLLER and len(data) > 1 else 0


def describe_error(classes: int, data: bytes) -> str:
    state = _controller_state(classes, data)
    causes = [text for bit, text in _CLASSES.items() if classes & bit]
    causes += [text for bits, text in _CONTROLLER_STATES.items() if state & bits]
    return ", ".join(causes) or "no details"
