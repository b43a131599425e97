import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from kom.config.loader import load_site
from kom.config.schema import site_schema

ROOT = Path(__file__).parents[3]
SHIPPED = (ROOT / "stations.yaml").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(json.dumps(site_schema()))
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_shipped_site_is_valid(validator):
    validator.validate(yaml.safe_load(SHIPPED))
    assert load_site(ROOT / "stations.yaml", {}).notes == []


@pytest.mark.parametrize(
    "key", ["api", "listen", "protocol", "port", "template", "time_mask", "scale", "stale_after"]
)
def test_a_misspelt_key_is_invalid(validator, key):
    misspelt, count = re.subn(rf"\b{key}:", f"{key}x:", SHIPPED, count=1)
    assert count == 1
    assert not validator.is_valid(yaml.safe_load(misspelt))


def test_a_point_needs_its_type_unless_a_template_may_supply_it(validator):
    def site(**line):
        return {"lines": {"a": {"protocol": "mqtt", "host": "h", **line}}}

    station = {"points": {"t": {"unit": "V"}}}
    assert not validator.is_valid(site(stations={"s": station}))
    assert validator.is_valid(site(stations={"s": station | {"template": "t"}}))
    assert validator.is_valid(site(tls={"verify": False}))
    assert not validator.is_valid(site(tls={"verfy": False}))


def test_every_setting_is_described(validator):
    for name, definition in validator.schema["$defs"].items():
        for key, setting in definition["properties"].items():
            assert setting.get("description"), f"{name}: {key}"
