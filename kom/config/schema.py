"""The JSON Schema of `stations.yaml`, for editors."""

from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from kom import registry
from kom.config.fields import Settings
from kom.config.loader import SiteConfig
from kom.config.model import ApiConfig, SedonaConfig, StoreConfig
from kom.config.names import MAX_NAME_LENGTH
from kom.errors import KomError
from kom.line import Line

Schema = dict[str, Any]

_TEMPLATE = {
    "description": "Templates that supply settings and points. Later ones win.",
    "type": ["string", "number", "array"],
    "items": {"type": ["string", "number"]},
}
_POINT_LIST = {
    "points_csv": {"description": "A CSV file of points, relative to this file.", "type": "string"},
    "points_csv_encoding": {
        "description": "Its code page, such as windows-1250, if it is not Unicode.",
        "type": ["string", "integer"],
    },
}
_INCLUDE = {
    "description": "More files of this site, relative to this one. Globs are allowed.",
    "type": ["string", "array"],
    "items": {"type": "string"},
}


class _Generator(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> Schema:
        """Only a default that reads the same when it is typed into the file is shown."""
        if isinstance(schema.get("default"), str | int | float):
            return super().default_schema(schema)
        return self.generate_inner(schema["schema"])

    def nullable_schema(self, schema: Any) -> Schema:
        """A setting is unset by leaving it out, never by null."""
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def site_schema() -> Schema:
    definitions: Schema = {}
    protocols = _loadable_protocols()
    for name, protocol in protocols.items():
        _define_protocol(name, protocol, definitions)
    line = {
        "type": "object",
        "required": ["protocol"],
        "properties": {
            "protocol": {
                "description": "The protocol that the line speaks.",
                "anyOf": [
                    {"enum": registry.protocol_names()},
                    {"type": "string", "pattern": r"\$\{"},
                ],
            }
        },
        "allOf": [
            {
                "if": {"properties": {"protocol": {"const": name}}, "required": ["protocol"]},
                "then": _reference(f"{name}.line"),
            }
            for name in protocols
        ]
        or [{}],
    }
    template = {"anyOf": [_reference(f"{name}.template") for name in protocols] or [{}]}
    site = _object(SiteConfig, "site", definitions)
    site["properties"] |= {
        "include": _INCLUDE,
        "api": _object(ApiConfig, "api", definitions)
        | {"description": "The HTTP API.", "type": ["object", "null"]},
        "sedona": _object(SedonaConfig, "sedona", definitions)
        | {"description": "The G2021 gateway's Sedona HTTP protocol. Off when absent."},
        "store": _object(StoreConfig, "store", definitions)
        | {"description": "The archive's limits, and commits.", "type": ["object", "null"]},
        "templates": _named(template, "Settings and points that stations share, by name."),
        "lines": _named(line, "The connections to the outside, by name.", may_hold_dots=False),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "KOM site configuration",
        **site,
        "$defs": definitions,
    }


def _loadable_protocols() -> dict[str, type[Line]]:
    protocols = {}
    for name in registry.protocol_names():
        try:
            protocols[name] = registry.load_protocol(name)
        except KomError:
            continue  # its library is not installed; `kom check` says so where it is used
    return protocols


def _define_protocol(name: str, protocol: type[Line], definitions: Schema) -> None:
    """Required keys bind only a station without a template, which might supply them."""
    point = _object(protocol.point_settings, f"{name}.point", definitions)
    station = _object(protocol.station_settings, f"{name}.station", definitions)
    line = _object(protocol.line_settings, f"{name}.line", definitions)
    whole_points = {"additionalProperties": {"required": point.pop("required", [])}}
    own_keys = {"required": station.pop("required", [])}
    whole = own_keys | {"properties": {"points": whole_points}}
    station["properties"]["points"] = _named(_reference(f"{name}.point"), "The values, by name.")
    station["properties"] |= _POINT_LIST
    line["properties"]["stations"] = _named(
        _reference(f"{name}.station"), "The devices on the line, by name.", may_hold_dots=False
    )
    definitions[f"{name}.line"] = line
    definitions[f"{name}.point"] = point
    definitions[f"{name}.template"] = station
    definitions[f"{name}.station"] = station | {
        "properties": station["properties"] | {"template": _TEMPLATE},
        "if": {"required": ["template"]},
        "else": {"if": {"required": ["points_csv"]}, "then": own_keys, "else": whole},
    }


def _object(cls: type[Settings], name: str, definitions: Schema) -> Schema:
    schema = TypeAdapter(cls).json_schema(
        ref_template=f"#/$defs/{name}.{{model}}", schema_generator=_Generator
    )
    for model, definition in schema.pop("$defs", {}).items():
        definitions[f"{name}.{model}"] = definition
    schema.pop("title", None)
    return schema | {"additionalProperties": False}


def _named(entry: Schema, description: str, *, may_hold_dots: bool = True) -> Schema:
    pattern = "^[^*?]+$" if may_hold_dots else "^[^*?.]+$"
    return {
        "description": description,
        "type": ["object", "null"],
        "propertyNames": {"pattern": pattern, "maxLength": MAX_NAME_LENGTH},
        "additionalProperties": entry,
    }


def _reference(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}
