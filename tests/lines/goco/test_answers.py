import pytest

from kom.config.loader import load_site
from kom.config.model import Mode
from kom.config.problems import ConfigError
from kom.errors import WriteRejected
from kom.writes import Delivery
from tests.lines.goco.site import WHO, field, site_text
from tests.support.running import write_site
from tests.support.waiting import until

RELAYS = "do1=0:0:1:0&do2=1:0:0:1"


async def test_a_relay_is_pending_until_reported_and_its_neighbours_stay(tmp_path):
    async with field(tmp_path) as site:
        assert await site.write("valve", True) is Delivery.QUEUED
        assert await site.ask(f"{WHO}&action=001") == "000....001"
        assert await site.record(10, RELAYS) == "100....002....0:0:1:0:1:1:0:1"
        assert await site.record(10, RELAYS) == "108....002....0:0:1:0:1:1:0:1"
        assert await site.record(5, "do1=1:1:1:1&do2=1:1:1:1") == "000....002"  # an old one
        assert await site.record(11, RELAYS) == "000....002"  # sent once
        assert (site.valve.value, site.valve.describe()["pending"]) == (False, True)
        assert await site.record(12, "do1=0:0:1:0&do2=1:1:0:1") == "000....002"
        assert (site.valve.value, "pending" in site.valve.describe()) == (True, False)


async def test_repeat_commands(tmp_path):
    async with field(tmp_path, "repeat_commands: true") as site:
        await site.write("pump", True)
        for second in (1, 2):
            assert await site.record(second, "do1=0:0:0:1") == "100....002....1:0:0:1"


async def test_the_last_write_counts_and_makes_no_sample(tmp_path):
    async with field(tmp_path) as site:
        await site.record(1, RELAYS)
        await site.write("pump", True)
        await site.write("pump", False)
        assert (await site.record(2, RELAYS), site.pump.pending) == ("000....002", None)
        assert site.archived("pump") == [("01", False)]


async def test_no_relay_of_unknown_state_is_guessed(tmp_path):
    async with field(tmp_path) as site:
        await site.write("valve", True)
        assert await site.record(1, "do2=0:0:0:0") == "000....002"
        assert await site.record(2, "do1=0:0:0:0") == "000....002"
        assert site.valve.pending is True


async def test_an_expired_write_is_never_sent_and_gives_its_hold_back(tmp_path):
    async with field(tmp_path, "write_expiry: 300ms") as site:
        await site.write("pump", True, 3)
        await until(lambda: site.pump.pending is None)
        assert (await site.record(1, RELAYS), site.pump.priority) == ("000....002", None)
        assert "gave up writing field.well.pump" in site.line.last_error


async def test_no_write_outlives_a_stop_or_a_restart(tmp_path):
    async with field(tmp_path) as site:
        await site.write("pump", True)
        site.station.set_mode(Mode.OFF)
        site.station.set_mode(Mode.ON)
        assert await site.record(1, RELAYS) == "000....002"
        await site.write("pump", True, 4)
    async with field(tmp_path) as site:
        assert (await site.record(2, RELAYS), site.pump.priority) == ("000....002", None)


async def test_sms_jobs_go_with_one_record_and_ten_at_a_time(tmp_path):
    async with field(tmp_path) as site:
        await site.write("sms", "+4917212345678;Dies ist ein Test")
        await site.write("sms", "016833333;Test 2")
        jobs = "s;+4917212345678;Dies ist ein Test;016833333;Test 2;"
        assert [await site.record(1), await site.record(1)] == [
            f"000....002....{jobs}",
            f"008....002....{jobs}",
        ]
        for _ in range(11):
            await site.write("sms", "123;x")
        assert await site.record(2) == "000....002....s;" + "123;x;" * 10
        assert site.sms.pending == "123;x"
        assert await site.record(3) == "000....002....s;123;x;"
        assert (await site.record(4), site.sms.pending) == ("000....002", None)


@pytest.mark.parametrize(
    "job",
    [
        "123;a;b",
        "123;a....i",
        "123;aEOF",
        "123;a\nb",
        "123;",
        "123;" + "x" * 161,
        "1.2;a",
        "a",
        "123;ä",
    ],
)
async def test_no_text_breaks_the_framing(tmp_path, job):
    async with field(tmp_path) as site:
        with pytest.raises(WriteRejected):
            await site.write("sms", job)
        assert await site.record(1) == "000....002"


SETTINGS = """
    interval: 5m
    time_events: [2015XX01182300, "XXXX-XX-XX XX:X5:00"]
    ap_thresholds:
      1.1: {hysteresis: 1, upper: 30, lower: 10}
      ap1.3: {hysteresis: 0.5, upper: 5, lower: -4}
    ai_thresholds:
      2.2: {hysteresis: 4, upper: 190, lower: 120}
    """
BLOCKS = (
    "....i;300;....z;2015XX01182300;XXXXXXXXXXX500;....p;10;300;100;0;0;0;5;50;-40;0;0;0;"
    "....a;0;0;0;0;0;0;0;0;0;0;0;0;0;0;0;4;190;120;0;0;0;0;0;0;"
)


async def test_settings_go_at_the_time_request_and_after_a_change(tmp_path):
    async with field(tmp_path, SETTINGS) as site:
        assert await site.ask(f"{WHO}&action=001") == f"000....001{BLOCKS}"
        assert await site.record(1) == "000....002"
        resets = "time_events: reset\nap_thresholds: Reset\nai_thresholds: reset"
        write_site(site_text(site.port, resets), tmp_path)
        await site.driver.reload()
        assert site.level.valid
        blocks = "....z;Reset;....p;Reset;....a;Reset;"
        answers = [await site.record(second) for second in (2, 2, 3)]
        assert answers == [f"000....002{blocks}", f"008....002{blocks}", "000....002"]
    async with field(tmp_path, resets) as site:
        assert await site.record(4) == "000....002"


@pytest.mark.parametrize(
    ("station", "message"),
    [
        ("interval: 86401", "outside 0 to 86400"),
        ("interval: 1500ms", "whole seconds"),
        ("time_events: XXXX13XXXXXXXX", "month of"),
        ("time_events: '2015;EOF'", "YYYYMMDDhhmmss"),
        (f"time_events: [{'XXXXXXXXXXXX00,' * 11}]", "at most 10"),
        ("ap_thresholds: {1.5: {upper: 1, lower: 0}}", "ap1.1 to ap10.4"),
        ("ap_thresholds: {1.1: {upper: 1.25, lower: 0}}", "tenths"),
        ("ai_thresholds: {1.1: {upper: 1, lower: 2}}", "lower is above upper"),
        ("ai_thresholds: {1.1: {uper: 1, lower: 2}}", "did you mean upper"),
    ],
)
def test_bad_settings(tmp_path, station, message):
    with pytest.raises(ConfigError, match=message):
        load_site(write_site(site_text(1, station), tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("key: 1234567", "key: 123-4567", "letters and digits"),
        ("1234/002/00001", "1234/2/1", "ident/device/address"),
        ("di2.3", "di2.9", "channels 1 to 8"),
        ("do2.2", "ai2.2", "only the relays"),
        ("TxtO", "Ai", "must be a TxtO"),
    ],
)
def test_bad_addresses(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load_site(write_site(site_text(1).replace(old, new), tmp_path))
    assert "4567" not in str(caught.value)
