import re
import signal
import subprocess

from kom.client import Client
from tests.support.running import KOM, environment, run_kom
from tests.support.waiting import until


def test_the_demo_prints_changes_and_ends_by_itself(tmp_path):
    result = run_kom("demo", "--seconds", "0.1", cwd=tmp_path)
    assert (result.returncode, "Traceback" in result.stderr) == (0, False)
    assert "Z  cloud.CloudConn.ConnectionStateMsg = " in result.stdout
    assert list(tmp_path.iterdir()) == []


async def test_every_point_of_the_demo_lives_and_a_write_reaches_its_device():
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*KOM, "demo"], env=environment(), **pipes) as demo:
        try:
            client = Client(re.search(r"http://[0-9.]+:[0-9]+", demo.stderr.readline())[0])
            await until(lambda: all(point["valid"] for point in client.points()), timeout=40)
            client.write("plant.boiler1.setpoint", 90, None)
            await until(lambda: client.point("plant.boiler1.temperature")["value"] > 66.8)
            demo.send_signal(signal.SIGTERM)
            assert demo.wait(20) == 0
        finally:
            demo.kill()
