"""The JSON Schema of a config, with the options of every installed plugin."""

from typing import Any

from fdi.config.detector import DetectorConfig
from fdi.registry import ROLES, Registry


def json_schema(registry: Registry) -> dict[str, Any]:
    schema = DetectorConfig.model_json_schema()
    definitions = schema["$defs"]
    threshold = definitions["DecisionSection"]["properties"]["threshold"]
    threshold["anyOf"] = [{"type": "number"}, _reference("threshold"), {"type": "null"}]
    for role in ROLES:
        if role in ("source", "sink"):  # URLs name these, and configs do not
            continue
        kinds = registry.kinds(role)
        sections = [_section(registry.find(role, kind), definitions) for kind in kinds]
        for section in sections if role == "decision" else ():
            section["properties"]["threshold"] = threshold
        definitions[role] = {"anyOf": [{"enum": kinds}, *sections]}

    monitor = definitions["MonitorConfig"]["properties"]
    for role, owner in (
        ("model", schema["properties"]),
        ("residual", monitor),
        ("decision", monitor),
        ("diagnosis", monitor),
    ):
        choices = [_reference(role)] + [{"type": "null"}] * (role != "decision")
        owner[role] = {"description": owner[role]["description"], "anyOf": choices}
    for generic in ("Section", "ModelSection", "DecisionSection"):
        del definitions[generic]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _reference(name: str) -> dict[str, str]:
    return {"$ref": f"#/$defs/{name}"}


def _section(plugin: type[Any], definitions: dict[str, Any]) -> dict[str, Any]:
    prefix = f"{plugin.role}.{plugin.kind}."
    section: dict[str, Any] = plugin.Options.model_json_schema(
        ref_template=f"#/$defs/{prefix}{{model}}"
    )
    definitions.update({prefix + name: part for name, part in section.pop("$defs", {}).items()})
    section["title"] = plugin.kind
    section["description"] = (plugin.__doc__ or "").strip().partition("\n")[0]
    section["properties"] = {"kind": {"const": plugin.kind}, **section["properties"]}
    if (plugin.role, plugin.kind) != ("model", "state_space"):
        section["required"] = ["kind", *section.get("required", [])]
    return section
