"""Reading and writing configs as TOML, YAML or JSON."""

import codecs
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fdi._util.files import write_atomically
from fdi.config.detector import DetectorConfig
from fdi.config.limits import DEEPEST_NESTING, LARGEST_FILE, refuse_sprawl
from fdi.errors import ConfigError, FdiError

ConfigSource = str | os.PathLike[str] | Mapping[str, Any] | DetectorConfig

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# YAML 1.1 reads 1e-3 as text, which no engineer expects.
_YAML_EXPONENT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200b\u202f\u2060\u3000\ufeff]")
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[{{,\[])(?:{_KEY_PART}\.){{{DEEPEST_NESTING}}}", re.MULTILINE)


def read_config(source: ConfigSource) -> DetectorConfig:
    if isinstance(source, DetectorConfig):
        return source
    if isinstance(source, Mapping):
        return DetectorConfig.parse(source)
    if not isinstance(source, str | os.PathLike):
        raise ConfigError(
            f"a config is a path, a dict or a DetectorConfig, not a {type(source).__name__}"
        )
    return DetectorConfig.parse(_read_file(Path(source)))


def configs_in(folder: Path) -> dict[str, Path]:
    """By asset, the config that is named after it."""
    configs: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in _PARSERS and configs.setdefault(path.stem, path) != path:
            raise ConfigError(f"{folder} has two configs for asset {path.stem!r}")
    if not configs:
        raise ConfigError(f"{folder} has no file that ends in {', '.join(sorted(_PARSERS))}")
    return configs


def write_config(config: DetectorConfig, path: str | os.PathLike[str]) -> None:
    suffix = format_of(Path(path))
    try:
        values = config.model_dump(mode="json", exclude_none=True)
    except ValueError as error:
        raise FdiError(
            f"cannot save {path}: the config holds a Python object, and files hold only data; "
            f"register it as a plugin and name its kind instead ({error})"
        ) from None
    write_atomically(path, _WRITERS[suffix](values).encode())


def format_of(path: Path) -> str:
    suffix = path.suffix.lower()
    if suffix not in _PARSERS:
        raise ConfigError(f"{path}: a config's name must end in {', '.join(_PARSERS)}")
    return suffix


def _read_file(path: Path) -> Mapping[str, Any]:
    parse = _PARSERS[format_of(path)]
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise ConfigError(f"{path} is larger than {LARGEST_FILE:,} bytes, so is no config")
        content = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        values = parse(text := re.sub(r"\r\n?", "\n", content.decode(encoding)))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply to be a config") from None
    except ValueError as error:
        problem = f"{path} is not valid {path.suffix[1:].upper()}: {error}"
        raise ConfigError(problem + _invisible(text)) from None
    if not isinstance(values, dict) or not values:
        raise ConfigError(f"{path} holds no config: expected keys such as signals and monitors")
    refuse_sprawl(values)
    return values


def _invisible(text: str) -> str:
    """Text that is pasted from a page or a mail may hold spaces that are not spaces."""
    found = _ODD_SPACE.search(text)
    if found is None:
        return ""
    line, name = text.count("\n", 0, found.start()) + 1, unicodedata.name(found[0]).lower()
    return f". Line {line} has a {name} (U+{ord(found[0]):04X}); type a plain space there"


def _parse_toml(text: str) -> Any:
    # The parser's memory grows with the square of a key's parts.
    if found := _DEEP_KEY.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(f"the key on line {line} has more than {DEEPEST_NESTING} parts")
    return tomllib.loads(text)


def _without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    values: dict[Any, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"the key {key!r} is given twice")
        values[key] = value
    return values


def _parse_json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=_without_repeats)


def _parse_yaml(text: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
            try:
                return super().construct_object(node, deep)
            except (ArithmeticError, AttributeError, LookupError, TypeError):  # as for `!!bool 7`
                line, kind = node.start_mark.line + 1, node.tag.rpartition(":")[2]
                raise ValueError(f"the value on line {line} is no {kind}") from None

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            if not isinstance(node, yaml.MappingNode):
                raise ValueError(f"the value on line {node.start_mark.line + 1} is no table")
            for key, _ in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    raise ValueError(f"the key on line {key.start_mark.line + 1} is not plain text")
            _without_repeats([(str(key.value), None) for key, _ in node.value])
            return super().construct_mapping(node, deep)

    Loader.add_implicit_resolver("tag:yaml.org,2002:float", _YAML_EXPONENT, list("-+.0123456789"))
    try:
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(" ".join(str(error).split())) from None


def _json_text(values: Any) -> str:
    text = json.dumps(values, indent=2, ensure_ascii=False, allow_nan=False)
    # One line for each row of a matrix.
    return re.sub(r"\[\n[-+\deE.,\s]+\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n"


def _yaml_text(values: Any) -> str:
    import yaml

    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_implicit_resolver("tag:yaml.org,2002:float", _YAML_EXPONENT, list("-+.0123456789"))
    return yaml.dump(
        values, Dumper=Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True
    )


def _toml_text(values: Any) -> str:
    import tomli_w

    return tomli_w.dumps(values)


_PARSERS: dict[str, Callable[[str], Any]] = {
    ".toml": _parse_toml,
    ".yaml": _parse_yaml,
    ".yml": _parse_yaml,
    ".json": _parse_json,
}
_WRITERS: dict[str, Callable[[Any], str]] = {
    ".toml": _toml_text,
    ".yaml": _yaml_text,
    ".yml": _yaml_text,
    ".json": _json_text,
}
