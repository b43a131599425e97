import textwrap

import pytest
import yaml

from kom.config import yaml_reader
from kom.config.loader import load_site
from kom.config.problems import ConfigError

PARSERS = {"python": yaml.BaseLoader}
if yaml.__with_libyaml__:
    PARSERS["libyaml"] = yaml.CBaseLoader


@pytest.fixture(params=PARSERS)
def each_parser(request, monkeypatch):
    monkeypatch.setattr(yaml_reader, "PARSER", PARSERS[request.param])


@pytest.fixture
def load(tmp_path):
    def load(content, **environ):
        path = tmp_path / "stations.yaml"
        is_text = isinstance(content, str)
        path.write_bytes(textwrap.dedent(content).encode() if is_text else content)
        return load_site(path, environ)

    return load


@pytest.fixture
def problems(load):
    def problems(content, **environ):
        with pytest.raises(ConfigError) as raised:
            load(content, **environ)
        return raised.value.problems

    return problems
