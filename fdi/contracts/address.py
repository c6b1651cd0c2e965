"""Where a source or sink is, kept apart from the secrets that let us in."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from fdi.errors import ConfigError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://")
_USER_INFO = re.compile(r"(?<=://)\S*@")
_SECRET_VARIABLE = re.compile(r"FDI_\w*(PASSWORD|TOKEN|SECRET|URL)")


@dataclass(frozen=True)
class Address:
    """A path, `-` or a URL. As text it has no user, password or query, so it is safe to show.

    >>> address = Address.parse("mqtts://ann:secret@broker:8883/plant/#?qos=1")
    >>> Address.parse("opc.tcp://plc?node=ns=2;s=A+B").query
    {'node': 'ns=2;s=A+B'}
    >>> str(address), address.host, address.port, address.path, address.query
    ('mqtts://broker:8883/plant/#', 'broker', 8883, '/plant/#', {'qos': '1'})
    """

    scheme: str
    """In lower case; "file" for a path, and "stdin" for `-`."""
    text: str
    path: str = ""
    host: str | None = None
    port: int | None = None
    query: dict[str, str] = field(default_factory=dict, repr=False)
    """The plugin's options. A key that is repeated has its values joined with commas."""
    had_credentials: bool = False
    """Whether the URL held a user or password. They are dropped: see `credential`."""

    @classmethod
    def parse(cls, where: str | os.PathLike[str]) -> "Address":
        text = os.fspath(where)
        if text == "-":
            return cls("stdin", "standard input")
        if not _URL.match(text):
            return cls("file", text, text)
        scheme, _, rest = text.partition("://")
        try:
            # "#" is a wildcard in MQTT, and never a fragment.
            parts = urlsplit(f"{scheme}://{rest}", allow_fragments=False)
            port = parts.port
        except ValueError:
            raise ConfigError(f"the {scheme} URL has no valid host and port") from None
        query: dict[str, str] = {}
        # A + is itself, as in an OPC UA node id. Only web forms take it for a space.
        for key, value in parse_qsl(parts.query.replace("+", "%2B"), keep_blank_values=True):
            query[key] = f"{query[key]},{value}" if key in query else value
        shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        path, had_credentials = unquote(parts.path), "@" in parts.netloc
        return cls(parts.scheme, shown, path, parts.hostname, port, query, had_credentials)

    def __str__(self) -> str:
        return self.text


def credential(kind: str, name: str) -> str | None:
    """The environment's FDI_<KIND>_<NAME>, such as FDI_MQTT_PASSWORD. Never keep it in options."""
    return os.environ.get(f"FDI_{kind}_{name}".upper()) or None


def redact(text: object) -> str:
    """Text without the user and password of any URL, or any FDI_…PASSWORD, TOKEN and so on."""
    shown = _USER_INFO.sub("", str(text))
    for name, secret in os.environ.items():
        if secret and _SECRET_VARIABLE.fullmatch(name):
            shown = shown.replace(secret, "***").replace(quote(secret, safe=""), "***")
    return shown
