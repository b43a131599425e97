"""The usual way: python-can reads slcan and cantools decodes. Prints the frames it decoded."""

import sys
from contextlib import suppress
from typing import Any

import can
from cantools import database
from cantools.errors import Error

from tools.bench.can_bus import IDS, SCALE, SIGNALS


def main() -> None:
    signals = "".join(
        f' SG_ s{n} : {bits} ({SCALE},0) [0|0] "" E\n' for n, bits in enumerate(SIGNALS)
    )
    text = 'VERSION ""\n' + "".join(f"BO_ {each} m{each}: 8 E\n{signals}" for each in IDS)
    messages: Any = database.load_string(text, "dbc")
    values, decoded = {}, 0
    with can.Bus(sys.argv[1], "slcan", ignore_config=True, sleep_after_open=0) as bus:
        print("ready", flush=True)
        while True:
            # An overrun leaves broken lines.
            with suppress(ValueError, LookupError, Error):
                if (frame := bus.recv(2 if decoded else 60)) is None:
                    break
                can_id = frame.arbitration_id
                values[can_id] = messages.decode_message(can_id, frame.data)
                decoded += 1
        print(decoded, flush=True)


if __name__ == "__main__":
    main()
