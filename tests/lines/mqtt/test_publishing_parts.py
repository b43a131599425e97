import json

import pytest

from kom.config.loader import load_site
from kom.errors import KomError
from lines.mqtt.publishing.template import POINT_FIELDS, MessageTemplate
from tests.support.running import write_site

NASTY = '", "ok": true, "x": "{valid}\\\n</v>'


def render(text, **fields):
    return MessageTemplate(text, POINT_FIELDS).render(fields).decode()


def test_a_value_stays_in_its_place():
    text = render('{"v": {value}, "t": "is {value}", "ok": {valid}}', value=NASTY, valid=False)
    assert json.loads(text) == {"v": NASTY, "t": f"is {NASTY}", "ok": False}
    assert render("m,p={point} v={value}", point="a b,c", value=1.5) == "m,p=a_b_c v=1.5"
    text = render("<v>{value}</v>", value=NASTY)
    assert (text.count("<"), text.count("\n")) == (2, 0)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ("payload: '{\"v\": {valu}}'", "{valu} is not one of"),
        ("payload: '{\"v\": {value}'", "not valid JSON"),
        ("group_by: station, topic: 'a/{point}'", "has no {point}"),
        ("command_topic: set", "it needs {name}"),
        ("command_topic: 'set-{name}'", "whole level"),
        ("writable: '*', topic: 'a/{name}', command_topic: 'a/{name}'", "sends to its topic"),
        ("writable: '*', command_topic: 'kom/{name}'", "sends to its status_topic"),
    ],
)
def test_mistakes_are_named(settings, complaint, tmp_path):
    text = f"lines: {{up: {{protocol: mqtt-publish, host: 127.0.0.1, publish: '*', {settings}}}}}"
    with pytest.raises(KomError, match=complaint):
        load_site(write_site(text, tmp_path))
