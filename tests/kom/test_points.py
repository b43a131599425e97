import asyncio

from hypothesis import given
from hypothesis import strategies as st

from kom.config.model import PointConfig
from kom.driver import Driver
from kom.points import update_points
from kom.table import glob_selector
from kom.values import PointType
from tests.support.clock import on_virtual_time
from tests.support.fake_line import fake_line, fake_site, one_station


def build(points):
    driver = Driver(fake_site(fake_line("l", {"s": points})))
    changes = []
    driver.table.watch(glob_selector("*"), lambda point: changes.append(point.describe()))
    return driver, changes, *driver.table


def test_an_invalid_point_keeps_its_last_value_and_says_why():
    _, changes, point = build({"p": "Ai"})
    assert (point.value, point.valid) == (None, False)
    point.update(1.5, 1000)
    point.update("warm", 2000)
    assert changes[-1] == {
        "name": "l.s.p",
        "type": "Ai",
        "value": 1.5,
        "valid": False,
        "reason": "'warm' is not a number",
        "time": "1970-01-01T00:00:02.000Z",
        "origin": "live",
        "unit": None,
        "priority": None,
    }
    point.update(1.5, 3000)
    assert [change["valid"] for change in changes] == [True, False, True]


def test_a_repeated_value_moves_the_time_and_is_no_change():
    _, changes, point = build({"p": "Ai"})
    point.update(1.0, 1000)
    point.update(1.0, 2000)
    assert (len(changes), point.time) == (1, 2000)


def test_the_deadband_is_measured_from_the_last_accepted_value():
    _, changes, point = build({"p": {"type": "Ai", "deadband": 1, "scale": 0.1}})
    for raw in (100, 104, 109, 112, 108, "?", 109):
        update_points([point], [raw], 0)
    assert [change["value"] for change in changes if change["valid"]] == [10.0, 11.2, 10.9]


def test_a_start_value_is_valid_from_the_start():
    *_, point = build({"p": {"type": "Do", "start_value": "on"}})
    assert (point.value, point.valid) == (True, True)


@given(
    st.sampled_from(PointType),
    st.lists(st.sampled_from([0, 1, 2, 0.0, 1.0, 2.5, True, False, "1", "x", None])),
)
def test_the_fast_path_equals_the_general_one(point_type, raws):
    _, fast_changes, fast = build({"p": point_type})
    _, slow_changes, slow = build({"p": point_type})
    for stamp, raw in enumerate(raws):
        update_points([fast], [raw], stamp)
        slow.update(raw, stamp)
        assert repr(fast.describe()) == repr(slow.describe())
    assert fast_changes == slow_changes


@on_virtual_time
async def test_stale_after_counts_from_the_last_reading_even_an_equal_one():
    async with one_station({"p": {"type": "Ai", "stale_after": "10s"}}) as (_, _, point):
        for _ in range(3):
            update_points([point], [1.0], 0)
            await asyncio.sleep(9)
            assert point.valid
        await asyncio.sleep(2)
        assert (point.value, point.reason) == (1.0, "stale: no value for 10 s")
        update_points([point], [1.0], 0)
        assert point.valid


def test_globs_know_only_star_and_question_mark():
    driver, *_ = build({"a[1]": "Ai", "a1": "Ai", "B": "Ai"})
    assert [point.short_name for point in driver.table.match("*.a[1]")] == ["a[1]"]
    assert [point.short_name for point in driver.table.match("l.?.a*")] == ["a[1]", "a1"]
    assert driver.table.match("*.b") == []


def test_a_watch_covers_points_added_later_until_it_is_ended():
    driver, _, first = build({"a1": "Ai"})
    heard = []
    watch = driver.table.watch(glob_selector("*.a*"), lambda point: heard.append(point.short_name))
    config = PointConfig(type=PointType.AI, address="x")
    added = first.station.add_point("a2", config, 0)
    first.station.add_point("b", config, 0).update(1.0, 0)
    added.update(1.0, 0)
    driver.table.unwatch(watch)
    first.update(1.0, 0)
    assert heard == ["a2", "a2"]
