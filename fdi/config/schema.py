"""The JSON Schema of a config, with the options of every installed plugin."""

from typing import Any

from pydantic import PydanticUserError

from fdi.config.detector import DetectorConfig, ModelSection
from fdi.errors import PluginError, warn
from fdi.registry import ROLES, Registry


def json_schema(registry: Registry) -> dict[str, Any]:
    schema = DetectorConfig.model_json_schema()
    definitions = schema["$defs"]
    schema["properties"]["$schema"] = {
        "type": "string",
        "description": "For editors; fdi skips it.",
    }
    threshold = definitions["DecisionSection"]["properties"]["threshold"]
    threshold["anyOf"] = [{"type": "number"}, _reference("threshold"), {"type": "null"}]
    for role in ROLES:
        if role in ("source", "sink"):  # URLs name these, and configs do not
            continue
        sections = {}
        for kind in registry.kinds(role):
            try:
                sections[kind] = _section(registry.find(role, kind), definitions)
            except (PluginError, PydanticUserError) as error:
                warn(f"the schema leaves out {kind!r}: {str(error).splitlines()[0]}")
        for section in sections.values() if role == "decision" else ():
            section["properties"]["threshold"] = threshold
        definitions[role] = {"anyOf": [{"enum": list(sections)}, *sections.values()]}

    monitor = definitions["MonitorConfig"]["properties"]
    for role, owner in (
        ("model", schema["properties"]),
        ("residual", monitor),
        ("decision", monitor),
        ("diagnosis", monitor),
    ):
        choices = [_reference(role)] + [{"type": "null"}] * (role != "decision")
        owner[role] = {"description": owner[role]["description"], "anyOf": choices}
    schema["properties"]["preprocessors"]["items"] = _reference("preprocessor")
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
    if (plugin.role, plugin.kind) != ("model", ModelSection().kind):
        section["required"] = ["kind", *section.get("required", [])]
    return section
