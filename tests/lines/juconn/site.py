"""A Juconn line on a real Mosquitto, with paho as the portal. Payloads are spelled out by hand."""

import json
import re
from contextlib import asynccontextmanager
from itertools import count
from textwrap import dedent, indent

from kom import times
from kom.config.loader import load_site
from kom.driver import Driver
from tests.support.fake_line import fake_line
from tests.support.running import write_site
from tests.support.waiting import until

HEAD = '{<?xml version="1.0" encoding="UTF-8" ?>'
IDS = "customer_id: c\ngateway_id: g\n"
POINTS = {"volts": {"type": "Ai", "unit": "V"}, "pump": "Do", "step": "Co", "note": "TxtI"}
POINTS |= {"lat": "TxtI", "lon": "TxtI", "2nd <probe>": "Ai"}
_numbers = count(1)


class Portal:
    def __init__(self, observer):
        self._observer, self._taken = observer, set()

    def all(self, suffix):
        return [body.decode() for topic, body in self._observer.messages if topic.endswith(suffix)]

    async def next(self, suffix):
        def untaken():
            for number, (topic, body) in enumerate(self._observer.messages):
                if topic.endswith(suffix) and number not in self._taken:
                    self._taken.add(number)
                    return body.decode()
            return None

        return await until(untaken)

    def send(self, topic, body, retain=False):
        text = body if isinstance(body, str) else json.dumps(body)
        self._observer.client.publish(topic, text, qos=1, retain=retain).wait_for_publish(10)

    async def answer(self, suffix, topic, **fields):
        request = await self.next(suffix)
        request_id = re.search(r'request_id(?:":| _=)"([^"]*)', request)[1]
        self.send(topic, {"error_code": 0, "response_id": request_id} | fields)
        return request

    async def roll_out(self, **fields):
        ids = {"gateway_id": "g", "customer_id": "c"} | fields
        return await self.answer("fp/gatewayRollout", "fp/gatewayRolloutResult/01234567", **ids)

    async def accept_init(self, **fields):
        return await self.answer("c/fp/g/gatewayInit", "c/fp/g/gatewayInitResult", **fields)

    async def ask(self, statements, kind="cmd"):
        """The result of a TiXML request: its error code and what it holds."""
        self.send(f"c/fp/g/{kind}", request(statements, f"r{next(_numbers)}", kind))
        found = re.search(
            r'_="(\d+)"/><response_id[^>]*><\w+>(.*)</', await self.next(f"{kind}Result")
        )
        return int(found[1]), found[2]


def request(statements, request_id, kind="cmd", serial="01234567"):
    head = f'{HEAD}\n<request_id _="{request_id}"/>\n<serial_number _="{serial}" />'
    return f"{head}\n<{kind}>{statements}</{kind}>\n}}"


def site_text(port, settings):
    body = f"protocol: juconn\nhost: 127.0.0.1:{port}\nserial_number: 01234567\n"
    body += "product_name: WT640\nmax_reconnect_delay: 20ms\n"
    return "lines:\n  cloud:\n" + indent(body + "".join(map(dedent, settings)), "    ")


class Gateway:
    def __init__(self, driver):
        self.driver, self.line, self.bus = driver, driver.lines["cloud"], driver.lines["bus"]

    def feed(self, **values):
        for name, value in values.items():
            self.point(name).update(value, times.now())

    def point(self, name):
        return self.driver.table.get(f"bus.m.{name}")

    def status(self, name):
        return self.driver.table.get(f"cloud.CloudConn.{name}").value

    async def running(self):
        await until(lambda: self.status("ConnectionState") == 1)


@asynccontextmanager
async def gateway(tmp_path, port, *settings):
    site = load_site(write_site(site_text(port, settings), tmp_path))
    site.lines["bus"] = fake_line("bus", {"m": POINTS})
    async with Driver(site) as driver:
        await until(lambda: driver.lines["bus"].connected)
        yield Gateway(driver)
