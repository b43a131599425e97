from kom.config.model import Mode


async def test_a_station_gains_a_point_for_each_field(start):
    rig = await start("""
        payload_type: json
        time_field_name: ts
        stations:
          s: {address: t, discover: true, points: {mine: {type: Ci, address: JA=n}}}
        """)
    await rig.feed("t", '{"ts": 1, "n": 1, "a": {"PM2.5": 5}, "l": [true, "x"], "no": null}')
    await rig.feed("other", '{"v": 1}')
    assert rig.values("s") == {"mine": 1, "a.PM2.5": 5, "l.1": True, "l.2": "x"}
    assert rig.point("s.a.PM2.5").config.address == 'JA=a["PM2.5"]'
    await rig.feed("t", '{"ts": 2, "a": {"PM2.5": 5.5}, "no": 3}')
    assert (rig.values("s"), list(rig.line.stations)) == ({"a.PM2.5": 5.5, "no": 3}, ["s"])


async def test_a_line_gains_a_station_for_each_json_topic_up_to_the_limit(start):
    rig = await start("payload_type: json\ndiscover: true\nmax_discovered: 4")
    await rig.feed("text", "hello")
    for topic in ("a/.*", "b", "c"):
        await rig.feed(topic, '{"v": 1}')
    assert [point.name for point in rig.driver.table] == ["l.a__.v", "l.b.v"]
    rig.line.stations["b"].set_mode(Mode.OFF)
    await rig.feed("a/x", '{"v": 2}')  # a device's topic is never an expression
    assert (rig.values("a__"), rig.line.counters["not_discovered"]) == ({"v": 1}, 2)


async def test_a_json_array_in_one_point(start):
    rig = await start("""
        payload_type: json
        stations: {s: {address: t, points: {v: {type: Ai, address: JA=v, array: true, scale: 2}}}}
        """)
    await rig.feed("t", '{"v": [1, "2"]}')
    assert rig.values("s") == {"v": [2, 4]}
    await rig.feed("t", '{"v": 1}')
    assert rig.point("s.v").reason == "1 is not an array"
