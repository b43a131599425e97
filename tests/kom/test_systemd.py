import signal
import socket

from tests.support.running import KomProcess


def test_readiness_watchdog_reload_and_stop_are_reported(tmp_path):
    address = f"@kom-test-{tmp_path}"[:100]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0" + address[1:])
        systemd.settimeout(30)

        def next_besides_the_watchdog():
            while (word := systemd.recv(1000).split()[0]) == b"WATCHDOG=1":
                pass
            return word

        env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "900000"}
        with KomProcess("lines: {}", tmp_path, env=env) as kom:
            assert next_besides_the_watchdog() == b"READY=1"
            assert [systemd.recv(1000) for _ in range(2)] == [b"WATCHDOG=1"] * 2
            kom.path.write_text("nonsense: 1")
            kom.signal(signal.SIGHUP)
            assert [next_besides_the_watchdog() for _ in range(2)] == [b"RELOADING=1", b"READY=1"]
        assert next_besides_the_watchdog() == b"STOPPING=1"
        assert "unknown key 'nonsense'" in kom.log()
