import re
import signal
import subprocess

from tests.lines.goco.site import WHO, site_text
from tests.support.certificates import Certificates
from tests.support.programs import require
from tests.support.running import KomProcess
from tests.support.waiting import free_port, until

RECORD = f"{WHO}&action=002&date=2011-08-30&time=13:37:31&ai1=1:2:3:4&do01=0:0:0:0&do2=1:1:0:1"


async def test_over_https_with_curl_and_a_kill(tmp_path):
    port, pki = free_port(), Certificates(tmp_path / "pki")
    tls = f"tls: {{cert_file: {pki.server.cert_file}, key_file: {pki.server.key_file}}}"

    def curl(*options):
        command = [require("curl", "curl"), "-s", "--noproxy", "*", "--cacert", pki.ca_file]
        command += ["-A", "SW/com1/", "-w", " %{http_code}", *options]
        url = f"https://127.0.0.1:{port}/portal/dbmod0001_001_01.php"
        answer = subprocess.run([*command, url], capture_output=True, text=True, timeout=20).stdout
        return re.sub(r"[0-9]{8}\.{4}[0-9]{6}EOF", "DATE....TIMEEOF", answer)

    with KomProcess(site_text(port, line=tls), tmp_path) as kom:
        await until(lambda: kom.lines()[0]["connected"])
        assert "pending: true" in kom.cli("set", "field.well.pump", "on").stdout
        assert kom.client.write("field.well.sms", "01453209;Alarm", None)[1] is True  # a 202
        commands = "1:0:0:0:1:1:0:1....s;01453209;Alarm;"
        assert curl("-d", RECORD) == f"BOF100....002....{commands}....DATE....TIMEEOF 200"
        kom.stop(signal.SIGKILL)
        kom.start()
        await until(lambda: kom.lines()[0]["connected"])
        assert curl("-d", RECORD) == "BOF008....002....DATE....TIMEEOF 200"
        assert kom.cli("history", "*.level").stdout.count("2011-08-30T13:37:31.000Z") == 1
        assert curl() == "BOF005....000....DATE....TIMEEOF 405"
        assert curl("-H", "Transfer-Encoding: chunked", "-d", "x" * 9000).endswith(" 413")
        assert "1234567" not in kom.log()
