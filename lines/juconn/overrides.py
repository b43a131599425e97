"""What the portal has changed of a line's settings. It is kept in the store, never in the file."""

from dataclasses import replace
from pathlib import PurePath
from typing import Any
from xml.etree.ElementTree import Element

from kom.keeping import KeptValues
from lines.juconn.cloudconn import BadDatabase, parse_url, read_database, with_settings
from lines.juconn.settings import JuconnConfig
from lines.mqtt.broker_settings import Host, TlsConfig


class Overrides:
    """Three layers: the file, a database from SetConfig, and the broker from the rollout."""

    def __init__(self, memory: KeptValues, key: str) -> None:
        self._memory = memory
        self._database_key, self._broker_key = f"{key}/database", f"{key}/broker"

    @property
    def database(self) -> dict[str, Any] | None:
        stored: dict[str, Any] | None = self._memory.get(self._database_key)
        return stored

    def settings(self, written: JuconnConfig) -> JuconnConfig:
        """Raises BadDatabase if the stored database no longer suits the file."""
        stored = self.database
        return _combined(written, stored) if stored and written.allow_set_config else written

    def set_database(self, written: JuconnConfig, database: Element) -> None:
        """Raises BadDatabase, and then nothing has changed."""
        raw, unknown = read_database(database)
        if unknown:
            raise BadDatabase(f"KOM does not know {', '.join(unknown)[:200]}")
        config = _combined(written, raw)
        if config.tls is None and (self.database or {}).get("tls", "false") != "false":
            raise BadDatabase("a connection with TLS is never changed to one without")
        if "start" in raw and not config.start:
            raise BadDatabase("CloudConnStart 0 would lock the portal out for good")
        self._memory.put(self._database_key, raw or None)

    def forget_database(self) -> None:
        self._memory.put(self._database_key, None)

    def assign(self, config: JuconnConfig, url: str | None, qos: int | None) -> None:
        """Raises BadDatabase for a URL that is refused. The QoS holds even then."""
        former = self._assignment(config).get("url")
        assignment: dict[str, Any] = {"from": repr(config.host), "qos": qos, "url": None}
        try:
            if url is not None:
                had_tls = config.tls is not None or (former and parse_url(former).is_tls)
                assignment["url"] = former
                if parse_url(url).is_tls is False and had_tls:
                    raise BadDatabase("it has no TLS, and that is never given up")
                assignment["url"] = url
        finally:
            self._memory.put(self._broker_key, assignment)

    def forget_assignment(self) -> None:
        self._memory.put(self._broker_key, None)

    def assigned(self, config: JuconnConfig) -> JuconnConfig:
        """The settings for everything after the rollout."""
        assignment = self._assignment(config)
        if assignment.get("qos") is not None:
            config = replace(config, qos=assignment["qos"])
        if assignment.get("url") is None:
            return config
        (name, port), is_tls = parse_url(assignment["url"])
        if is_tls is None:
            is_tls = config.tls is not None or port == 8883
            _, configured_port = config.host[0]
            port = port or configured_port or config.port
        if config.tls is not None and not is_tls:
            return config
        return _at(config, (name, port), is_tls=is_tls)

    def _assignment(self, config: JuconnConfig) -> dict[str, Any]:
        """Changing `host` ends it: that is the way out when the assigned broker is gone."""
        stored: dict[str, Any] = self._memory.get(self._broker_key, {})
        return stored if stored.get("from") == repr(config.host) else {}


def _combined(written: JuconnConfig, raw: dict[str, Any]) -> JuconnConfig:
    tls = raw.get("tls")
    if tls == "false" and written.tls is not None:
        raise BadDatabase("a connection with TLS is never changed to one without")
    for key, value in tls.items() if isinstance(tls, dict) else ():
        own = getattr(written.tls or TlsConfig(), key)
        if (str(own).lower() if key == "verify" else own and own.name) != PurePath(value).name:
            raise BadDatabase("certificates and their checking are set on the gateway only")
    config = with_settings(written, {key: raw[key] for key in raw.keys() - {"tls", "host"}})
    if "host" not in raw:
        return config
    return _at(config, parse_url(raw["host"]).host, is_tls=tls != "false")


def _at(config: JuconnConfig, host: Host, *, is_tls: bool) -> JuconnConfig:
    tls = (config.tls or TlsConfig()) if is_tls else None
    name, _ = host
    if tls is not None and name not in dict(config.host):
        tls = replace(tls, server_name=None)
    return replace(config, host=(host,), port=None, tls=tls)
