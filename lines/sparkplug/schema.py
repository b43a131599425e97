"""The protobuf classes, built from sparkplug_b.proto at import.

Generated code would refuse any protobuf runtime older than its generator. A private pool lets us
live in one process with another copy of the schema.
"""

import re
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_FIELD = descriptor_pb2.FieldDescriptorProto
_STATEMENT = re.compile(r"(message|oneof) (\w+) \{|(optional |repeated )?(\w+) (\w+) = (\d+);")


def _build_pool() -> Any:
    source = Path(__file__).with_name("sparkplug_b.proto").read_text(encoding="utf-8")
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for block, title, label, kind, name, number in _STATEMENT.findall(re.sub("//.*", "", source)):
        if block == "message":
            message = file.message_type.add(name=title)
        elif block == "oneof":
            message.oneof_decl.add(name=title)
        else:
            field = message.field.add(name=name, number=int(number))
            field.label = _FIELD.LABEL_REPEATED if label == "repeated " else _FIELD.LABEL_OPTIONAL
            if not label:
                field.oneof_index = 0
            if kind.islower():
                field.type = _FIELD.Type.Value(f"TYPE_{kind.upper()}")
            else:
                field.type, field.type_name = _FIELD.TYPE_MESSAGE, f".{kind}"
    pool: Any = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool


_POOL = _build_pool()
Payload: Any = message_factory.GetMessageClass(_POOL.FindMessageTypeByName("Payload"))
Overview: Any = message_factory.GetMessageClass(_POOL.FindMessageTypeByName("Overview"))
