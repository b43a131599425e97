"""The settings of `protocol: juconn`."""

import re
from collections.abc import Iterable
from typing import Annotated

from kom.config.fields import (
    Duration,
    Finding,
    Flag,
    OneOrMany,
    PositiveDuration,
    Text,
    Texts,
    checked_by,
    one_of,
    setting,
    settings,
    within,
)
from kom.values import quoted
from lines.juconn.sensors import Controller, Section, section_findings
from lines.mqtt.broker_settings import Qos
from lines.mqtt.uplink_line import CommandedUplinkConfig

CONNECTORS = ("CloudConn", "CloudConn2", "CloudConn3")
NO_SERIAL_NUMBER = "00000000"


def check_id(text: str) -> None:
    """It becomes a level of every topic."""
    if not re.fullmatch(r"[!-~]{1,128}", text) or re.search("[+#/]|^[$]", text):
        raise ValueError(f"{quoted(text)} is no id: it has 1 to 128 ASCII characters, not + # /")


def _check_serial_number(text: str) -> None:
    if not re.fullmatch("[0-9]{8}", text):
        raise ValueError(f"{quoted(text)} is not a serial number of 8 digits")


Id = Annotated[Text, checked_by(check_id)]


@settings
class JuconnConfig(CommandedUplinkConfig):
    serial_number: Annotated[Text, checked_by(_check_serial_number)] = setting("8 digits.")
    product_name: Text = setting("Sent at rollout.", default="KOM")
    gateway_id: Id | None = setting("With customer_id: skips the rollout.", default=None)
    customer_id: Id | None = setting("With gateway_id: skips the rollout.", default=None)
    data_format: Annotated[str, one_of(("tixml", "json"), {"xml": "tixml"})] = setting(
        "What is sent. Either is read.", default="tixml"
    )
    tixml_braces: Flag = setting("Put { } around TiXML, as the manual prints it.", default=True)
    qos: Qos = setting("Unless the portal assigns another.", default=1)
    keep_alive: Annotated[Duration, within(0, 65535)] = setting("0: never.", default=300.0)
    result_timeout: PositiveDuration = setting("For the portal's answers.", default=30.0)
    start: Flag = setting("Connect when the driver starts.", default=True)
    connector: Annotated[str, one_of(CONNECTORS)] = setting("Its FP name.", default="CloudConn")
    virtual_devices: Flag = setting("The portal groups by virtual_device.", default=False)
    gateway_details: Text | None = setting("Free text for the portal.", default=None)
    controllers: dict[str, Controller] | None = setting("Metadata, by id.", default=None)
    realtime: Annotated[tuple[Section, ...], OneOrMany()] = setting("Up to five.", default=())
    readable: Texts = setting("Globs of the points that the portal may ask for.", default=("*",))
    allow_set_config: Flag = setting("The portal may replace these settings.", default=False)

    def findings(self) -> Iterable[Finding]:
        if (self.gateway_id is None) != (self.customer_id is None):
            key = "gateway_id" if self.gateway_id else "customer_id"
            yield Finding("gateway_id and customer_id go together", key)
        yield from section_findings(self.realtime, virtual_devices=self.virtual_devices)
        known = {
            each.ids[0] for one in self.realtime for each in one.sensors.values() if each.source
        }
        for name in (self.controllers or {}).keys() - known:
            yield Finding(f"no sensor has the controller {name}", "controllers", is_note=True)
        if self.serial_number == NO_SERIAL_NUMBER:
            yield Finding("enter the gateway's serial number", "serial_number", is_note=True)
