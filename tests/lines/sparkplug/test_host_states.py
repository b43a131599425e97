import pytest

from kom.config.model import Mode
from tests.support.waiting import until

FOLLOWER = "h: {address: ACME, points: {up: {type: Di, address: JA=online}}}"
STATE = "spBv1.0/STATE/ACME", '{"online":true,"timestamp":1}'


@pytest.mark.parametrize("event", ["started", "added"])
async def test_a_new_follower_gets_the_retained_state(start, event):
    edge = await start(
        stations=f"other: {{address: G/N}}, {FOLLOWER}".replace(
            "ACME", "ACME" if event == "started" else "NOBODY"
        )
    )
    await edge.rig.feed(*STATE, retain=True)
    if event == "started":
        for mode in (Mode.OFF, Mode.ON):
            edge.line.stations["h"].set_mode(mode)
    else:
        path = edge.rig.driver.site.path
        path.write_text(path.read_text().replace("NOBODY", "ACME"))
        await edge.rig.driver.reload()
    assert STATE[0] in dict(await edge.rig.peer.grant())
    await edge.rig.feed(*STATE, retain=True)
    await until(lambda: edge.values("h") == {"up": True})
