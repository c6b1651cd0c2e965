"""The options that settle what the data leave open."""

import io
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fdi._util import durations
from fdi._util.zones import zone_named
from fdi.errors import ConfigError, suggest

TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"]
AS_WRITTEN = "none"
"""The `timezone` of a plant whose times are read off its wall clock, in a zone that is unknown."""


class Origin(BaseModel):
    """Where a signal's readings are. A name alone stands for its `field`."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    topic: str | None = Field(
        default=None, min_length=1, description="The topic, which may have the wildcards + and #."
    )
    field: str | None = Field(
        default=None, min_length=1, description="The column, tag or field, as in ANALOG.A0."
    )

    @model_validator(mode="before")
    @classmethod
    def _names_something(cls, value: Any) -> Any:
        value = {"field": value} if isinstance(value, str) else value
        if isinstance(value, Mapping) and not any(map(value.get, cls.model_fields)):
            raise ValueError("needs a topic, a field, or both")
        return value


class ReadOptions(BaseModel):
    """How to read tables and messages. Whatever is left out is worked out from the data."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )

    delimiter: str | None = None
    """What separates cells: one character, 'tab' or 'space'."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    encoding: str | None = None
    """The text encoding, such as cp1251."""
    header: int | None = Field(default=None, ge=0)
    """The line that names the columns, from 1; 0 for none."""
    time_column: str | None = None
    """The column that holds the time, or 'none'."""
    time_unit: TimeUnit | None = None
    """The unit of a time that is a plain number."""
    day_first: bool | None = None
    """Whether 03/04/2024 is 3 April rather than March 4."""
    year_first: bool | None = None
    """Whether 24-03-04 starts with the year."""
    timezone: str | None = None
    """The zone of times that name none, such as Europe/Berlin."""
    missing: tuple[str, ...] = ()
    """Values that stand for no reading, such as -9999."""
    tag_column: str | None = None
    """The column that names each row's signal, or 'none'."""
    good_quality: tuple[str, ...] = ()
    """The codes in a quality column that mark a good value."""
    sheet: str | None = None
    """The sheet of a workbook, by name."""
    period: float | str | None = None
    """Line the tags up on this period, such as '10s', or 'auto'."""
    max_hold: float | str | None = None
    """The longest that a reading is held when tags are lined up."""
    signals: dict[str, Origin] | None = None
    """By signal, its topic and field, where their names do not say."""

    @classmethod
    def checked(cls, options: Mapping[str, object]) -> Self:
        """The options, or a ConfigError that names the one at fault."""
        for name in options:
            if name not in cls.model_fields:
                raise ConfigError(f"unknown option; {suggest(name, cls.model_fields)}", name)
        try:
            return cls.model_validate(options)
        except ValidationError as error:
            first = error.errors()[0]
            problem = first["msg"].removeprefix("Value error, ")
            path = first["loc"] if first["loc"][0] == "signals" else first["loc"][:1]
            raise ConfigError(problem, ".".join(map(str, path))) from None

    @property
    def sentinels(self) -> list[float]:
        """The numbers among `missing`, which may be typed with either decimal mark."""
        numbers = []
        for word in self.missing:
            with suppress(ValueError):
                numbers.append(float(word.replace(",", ".").replace("−", "-")))
        return numbers

    @field_validator("missing", "good_quality", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return (value,) if isinstance(value, str | int | float) else value or ()

    @field_validator("signals", mode="before")
    @classmethod
    def _pairs(cls, value: object) -> object:
        if not isinstance(value, tuple):
            return value
        if odd := [pair for pair in value if "=" not in str(pair)]:
            raise ValueError(f"should be like level=LT101, not {odd[0]!r}")
        return dict(pair.split("=", 1) for pair in value) or None

    @field_validator("period", "max_hold", mode="before")
    @classmethod
    def _a_duration(cls, value: object, info: ValidationInfo) -> object:
        if value is None or (value == "auto" and info.field_name == "period"):
            return value
        duration: Any = durations.normalise(value)
        if not 1e-6 <= durations.seconds(duration) <= 1e8:
            raise ValueError("must be from a microsecond to three years")
        return duration

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is None:
            return None
        value = {"tab": "\t", r"\t": "\t", "space": " "}.get(value, value)
        if len(value) != 1 or not value.isascii() or value in '"\r\n\0':
            raise ValueError(f"{value!r} is not one plain character, 'tab' or 'space'")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), value or "utf-8")
        except LookupError:
            raise ValueError(f"{value!r} is not an encoding such as utf-8 or cp1251") from None
        return value

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, value: str | None) -> str | None:
        if value not in (None, AS_WRITTEN):
            zone_named(str(value))
        return value
