"""What it takes to reach a server: a package, a host, and a login from the environment."""

from importlib.util import find_spec
from pathlib import Path

from pydantic import Field

from fdi.contracts import Address, ConfigError, Options, credential, warn

THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


class AccessOptions(Options):
    account: str | None = Field(None, pattern=r"^\w+$")
    """Read FDI_<ACCOUNT>_PASSWORD and the rest instead, where two servers need two logins."""
    timeout: float = Field(10, gt=0, le=600)
    """Seconds to wait for an answer before the connection counts as lost."""


def require(module: str, package: str, extra: str) -> None:
    if find_spec(module) is None:
        raise ConfigError(f"this needs {package}: pip install 'fdi-framework[{extra}]'")


def host_of(address: Address) -> str:
    if not address.host:
        raise ConfigError(f"{address} names no host")
    return address.host


def login(account: str, address: Address, is_encrypted: bool) -> tuple[str | None, str | None]:
    user, password = credential(account, "username"), credential(account, "password")
    if password and not user:
        raise ConfigError("is needed with a password", variable(account, "username"))
    if password and not is_encrypted and address.host not in THIS_MACHINE:
        warn(f"the connection to {address} is not encrypted, so others may read the password")
    return user, password


def named_file(account: str, name: str) -> str | None:
    path = credential(account, name)
    if path and not Path(path).is_file():
        # The value is not shown: it may be a key that was pasted in place of its path.
        raise ConfigError("should be the path of a file", variable(account, name))
    return path


def variable(account: str, name: str) -> str:
    return f"FDI_{account}_{name}".upper()
