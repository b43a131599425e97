"""Answer times of the Sedona protocol, with 10,000 points and a stalled Modbus device."""

import http.client
import json
import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from tools.bench.feeder import Feeder
from tools.bench.harness import describe_machine, free_port, running_kom, wait_for
from tools.bench.mqtt_json import FIELDS, Workload

ROUNDS, CLIENTS = 50, 4
QUERIES = ("query?short", "query?full", "get?plant.device500.field5", "set?relay{}&1&8")


def timed_request(port: int, query: str) -> float:
    """Milliseconds from connecting to the last byte."""
    start = time.perf_counter()
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request("GET", f"/sedona/request/{query}")
    body = connection.getresponse().read()
    elapsed = time.perf_counter() - start
    connection.close()
    if not body.startswith(b'{"list":[{'):
        raise RuntimeError(f"{query} was answered with {json.loads(body)}")
    return elapsed * 1000


def main() -> None:
    print(describe_machine())
    work, port = Workload(topics=10_000 // len(FIELDS), count=1, qos=0), free_port()
    with Feeder() as feeder, socket.create_server(("127.0.0.1", 0), backlog=1000) as stalled:
        site = work.site(feeder.port, {"unit": "°C"})
        relays = {
            f"relay{number}": {"type": "Do", "address": f"coil:{number}", "alias": f"relay{number}"}
            for number in range(ROUNDS * CLIENTS)
        }
        site["sedona"] = {"listen": f"127.0.0.1:{port}"}
        site["lines"]["bus"] = {
            "protocol": "modbus",
            "transport": "tcp",
            "host": "127.0.0.1",
            "port": stalled.getsockname()[1],
            "timeout": "60s",
            "stations": {"relays": {"address": 1, "points": relays}},
        }
        with running_kom(site) as kom:
            feeder.accept()
            feeder.send(work.warm_up)
            wait_for(lambda: kom.get("/api/points/plant.device999.field9")["valid"])
            for clients in (1, CLIENTS):
                print(f"\nMilliseconds for an answer, {clients} at a time")
                for query in QUERIES:
                    queries = [query.format(number) for number in range(ROUNDS * clients)]
                    with ThreadPoolExecutor(clients) as pool:
                        spent = list(pool.map(lambda each: timed_request(port, each), queries))
                    median = statistics.median(spent)
                    print(f"  {query:<30} median {median:5.1f}   longest {max(spent):5.1f}")


if __name__ == "__main__":
    main()
