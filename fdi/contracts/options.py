"""The base of every config section, and pydantic's errors put into plain words."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, model_validator
from pydantic_core import ErrorDetails

from fdi.errors import ConfigError, suggest

_LONGEST_VALUE_SHOWN = 40


class Options(BaseModel):
    """Named, validated, immutable settings. The docstring under a field is its description."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], siblings: Iterable[str] = ()) -> Self:
        """Validate `values`, or raise a ConfigError that names the first key at fault.

        `siblings` are other keys of the same table, to suggest for a misspelt one.
        """
        try:
            return cls.model_validate(values, context={cls: siblings})
        except ValidationError as error:
            raise _explain(error.errors(), values) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any, info: ValidationInfo) -> Any:
        if isinstance(values, Mapping) and cls.model_config["extra"] == "forbid":
            for key in values:
                if key not in cls.model_fields:
                    known = [*cls.model_fields, *(info.context or {}).get(cls, ())]
                    raise _UnknownKeyError(str(key), suggest(key, known))
        return values


class _UnknownKeyError(ValueError):
    def __init__(self, key: str, advice: str) -> None:
        super().__init__(f"unknown key; {advice}")
        self.key = key


def _explain(errors: list[ErrorDetails], values: Mapping[str, Any]) -> ConfigError:
    key = _path(errors[0], values)
    # A union reports once for each of its members: gather them under the one key.
    same_key = [error for error in errors if _path(error, values) == key]
    own = [error for error in same_key if error["type"] == "value_error"]
    if own:
        cause = own[0]["ctx"]["error"]
        problem = ConfigError(str(cause), getattr(cause, "key", ""))
        return problem.under(key) if key else problem
    if errors[0]["type"] == "missing":
        return ConfigError("is required", key)
    wanted = dict.fromkeys(_wanted(error) for error in same_key)
    found = repr(errors[0]["input"])
    if len(found) > _LONGEST_VALUE_SHOWN:
        found = found[:_LONGEST_VALUE_SHOWN] + "…"
    return ConfigError(f"{' or '.join(wanted)}, not {found}", key)


def _wanted(error: ErrorDetails) -> str:
    if error["type"] in ("model_type", "dict_type"):
        return "should be a table of keys"
    message = error["msg"].removeprefix("Input ").split(", unable to")[0]
    return message[0].lower() + message[1:]


def _path(error: ErrorDetails, values: Any) -> str:
    """The error's place as `a.b[0].c`, less the names of union members that pydantic adds."""
    path = ""
    for position, part in enumerate(error["loc"], start=1):
        is_absent_key = error["type"] == "missing" and position == len(error["loc"])
        if isinstance(part, int):
            path += f"[{part}]"
            values = (
                values[part] if isinstance(values, list | tuple) and part < len(values) else None
            )
        elif is_absent_key or (isinstance(values, Mapping) and part in values):
            path += f".{part}"
            values = None if is_absent_key else values[part]
    return path.lstrip(".")
