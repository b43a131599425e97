"""The real `kom run`, with python-can's slcan in this process at the other end of a pty."""

import os
import tty

import can

from tests.lines.can.site import DBC
from tests.support.running import KomProcess
from tests.support.waiting import until


async def test_frames_both_ways_across_processes(tmp_path):
    (tmp_path / "bus.dbc").write_text(DBC, encoding="utf-8")
    master, slave = os.openpty()
    tty.setraw(slave)
    site = f"""
        lines:
          l:
            protocol: can
            interface: slcan
            channel: {os.ttyname(slave)}
            bitrate: 250000
            dbc: bus.dbc
            stations:
              engine: {{address: EEC1}}
              box: {{address: Status, points: {{gear: {{type: TxtO, address: Gear}}}}}}
        """
    # pyserial opens only by name, and a master has none: it is swapped in underneath.
    with can.Bus("/dev/ptmx", "slcan", ignore_config=True, sleep_after_open=0) as peer:
        os.dup2(master, peer.fileno())
        with KomProcess(site, tmp_path) as kom:
            await until(lambda: kom.lines()[0]["connected"])
            peer.send(can.Message(arbitration_id=0x0CF00400, data=b"\xff\xff\xff\x68\x13\xff"))
            await until(lambda: kom.point("l.engine.Rpm")["value"] == 621)
            assert kom.cli("set", "l.box.gear", "Drive").returncode == 0
            frame = await until(lambda: peer.recv(0.05))
            assert (frame.arbitration_id, frame.data.hex()) == (0x100, "00003c0200000000")
            assert kom.stop() == 0
    os.close(master)
    os.close(slave)
