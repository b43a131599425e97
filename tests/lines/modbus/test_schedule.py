"""The rhythm of reads, on a clock that the test moves."""

from kom.driver import Driver
from lines.modbus.pdu import NoReply
from lines.modbus.schedule import Schedule
from tests.lines.modbus.site import load, point


def run(tmp_path, stations, cost, until):
    """When each unit was asked. `cost(unit, now)` is the time a read takes; None for a timeout."""
    line = Driver(load(tmp_path, stations=stations, host="127.0.0.1", timeout=0.2)).lines["l"]
    schedule, now = Schedule(line.config), 0.0
    asked = {device.unit: [] for device in line.devices.values()}
    for device in line.devices.values():
        schedule.start(device, now)
    while (began := max(now, schedule.next_time())) < until:
        device, block = schedule.take()
        asked[device.unit].append(began)
        if (taken := cost(device.unit, began)) is None:
            now = began + device.timeout
            schedule.on_failure(device, block, NoReply("silent"), now)
        else:
            now = began + taken
            schedule.on_sign_of_life(device, now)
            schedule.on_reply(device, block, began, now)
    return asked, line


def station(unit, reads=1):
    return {"address": unit, "points": {f"p{n}": point("Ci", 2 * n) for n in range(reads)}}


def test_no_drift_and_missed_cycles_are_skipped(tmp_path):
    asked, line = run(tmp_path, {"s": station(1)}, lambda _, at: 3.5 if at == 5 else 0.3, 1000)
    assert asked[1] == [*range(6), 8.5, *range(9, 1000)]
    assert line.stations["s"].counters["skipped_polls"] == 2


def test_a_dead_station_costs_one_probe_at_a_time_and_the_others_keep_their_rate(tmp_path):
    stations = {"a": station(1), "b": station(2, reads=20), "c": station(3)}
    asked, line = run(tmp_path, stations, lambda unit, _: None if unit == 2 else 0.01, 300)
    assert len(asked[1]) == len(asked[3]) == 300
    assert 12 <= len(asked[2]) <= 25
    assert 18 <= asked[2][-1] - asked[2][-2] <= 31
    assert line.stations["b"].error == "silent"
