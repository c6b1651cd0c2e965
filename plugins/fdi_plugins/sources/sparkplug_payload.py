"""The part of Sparkplug B's payload that holds readings, for Google's protobuf to decode.

The Sparkplug packages on PyPI pin old versions of paho-mqtt or protobuf, so the field numbers
of the specification's schema stand here. Fields that are left out are skipped.
"""

from functools import cache
from typing import Any

# Each field's name, number and type. A * marks one that repeats.
_SCHEMA = {
    "Payload": "timestamp 1 uint64, metrics 2 *Metric, seq 3 uint64",
    "Metric": (
        "name 1 bytes, alias 2 uint64, timestamp 3 uint64, datatype 4 uint32, "
        "is_historical 5 bool, is_null 7 bool, properties 9 PropertySet, "
        "int_value 10 uint32, long_value 11 uint64, "
        "float_value 12 float, double_value 13 double, boolean_value 14 bool, "
        "string_value 15 bytes, template_value 18 Template"
    ),
    "PropertySet": "keys 1 *bytes, values 2 *PropertyValue",
    "PropertyValue": "int_value 3 uint32, long_value 4 uint64",
    "Template": "metrics 2 *Metric, is_definition 5 bool",
}


@cache
def payload_class() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", package="sparkplug")
    for name, fields in _SCHEMA.items():
        message = file.message_type.add(name=name)
        for key, number, kind in map(str.split, fields.split(",")):
            label = field.LABEL_REPEATED if kind.startswith("*") else field.LABEL_OPTIONAL
            added = message.field.add(name=key, number=int(number), label=label)
            if (kind := kind.lstrip("*")) in _SCHEMA:
                added.type, added.type_name = field.TYPE_MESSAGE, f".sparkplug.{kind}"
            else:
                added.type = getattr(field, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("sparkplug.Payload"))
