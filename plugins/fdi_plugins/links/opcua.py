"""A session with an OPC UA server."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from fdi.contracts import Address, ConfigError, credential
from fdi_plugins.links.access import AccessOptions, host_of, login, named_file, require, variable
from fdi_plugins.links.single_precision import as_written

_FILES = ("cert", "key", "server_cert")
_NODES_IN_A_READ = 100  # small servers refuse many more
_CHANGES_QUEUED, _MOST_NODES_BROWSED = 1000, 500
_SESSION_MILLISECONDS = 60_000  # how long a killed watch takes up one of the server's sessions


class OpcUaOptions(AccessOptions):
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = (
        "Basic256Sha256"
    )
    """How to sign and encrypt, where the environment names certificates."""


class NodeValue(NamedTuple):
    value: object
    status: str
    """The status code's name, which begins with Good, Uncertain or Bad."""
    time: datetime | None = None


class Session:
    def __init__(self, client: Any, nodes: dict[str, Any]) -> None:
        self._client, self._nodes = client, nodes
        self._on_change: Callable[[str, NodeValue], None] = lambda *_: None
        self._names = {node.nodeid: name for name, node in nodes.items()}
        self._ended: str | None = None

    async def read(self) -> dict[str, NodeValue]:
        found, nodes = [], list(self._nodes.values())
        for start in range(0, len(nodes), _NODES_IN_A_READ):
            found += await self._client.read_attributes(nodes[start : start + _NODES_IN_A_READ])
        return dict(zip(self._nodes, map(_reading, found), strict=True))

    async def subscribe(self, period: float, on_change: Callable[[str, NodeValue], None]) -> None:
        """`on_change` gets each node's value at once, and then whenever it changes."""
        self._on_change, milliseconds = on_change, 500 * min(period, 1.0)
        subscription = await self._client.create_subscription(milliseconds, self)
        nodes = list(self._nodes.values())
        for start in range(0, len(nodes), _NODES_IN_A_READ):
            batch = nodes[start : start + _NODES_IN_A_READ]
            answers = await subscription.subscribe_data_change(
                batch, queuesize=_CHANGES_QUEUED, sampling_interval=milliseconds
            )
            for node, answer in zip(batch, answers, strict=True):
                if not isinstance(answer, int):
                    raise ConnectionError(f"cannot subscribe to {node}: {answer.name}")

    async def confirm(self) -> None:
        """Fail unless the server answers and the subscription stands."""
        await self._client.nodes.server_state.read_value()
        if self._ended:
            raise ConnectionError(f"the server ended the subscription: {self._ended}")

    def datachange_notification(self, node: Any, _value: object, change: Any) -> None:
        self._on_change(self._names[node.nodeid], _reading(change.monitored_item.Value))

    def status_change_notification(self, change: Any) -> None:
        self._ended = change.Status.name


class Link:
    def __init__(self, address: Address, options: OpcUaOptions, node_ids: dict[str, str]) -> None:
        require("asyncua", "asyncua", "opcua")
        self._url = str(address)
        if not host_of(address) or address.port is None:
            raise ConfigError(f"{address} names no port, as in opc.tcp://server:4840")
        self._options, self._account = options, options.account or "opcua"
        self._files = [named_file(self._account, name) for name in _FILES]
        if any(self._files) and not all(self._files):
            absent = variable(self._account, _FILES[self._files.index(None)])
            raise ConfigError("is needed too, to sign and encrypt", absent)
        self._login = login(self._account, address, all(self._files))
        self.node_ids = node_ids
        self._nodes = [_parse(text) for text in node_ids.values()]
        # asyncua logs a traceback for each lost connection, which the watch reports in a line.
        if not (log := logging.getLogger("asyncua")).handlers:
            log.addHandler(logging.NullHandler())

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        """Connect. With no nodes named, the session has the server's first variables."""
        from asyncua.client.client import Client

        timeout = self._options.timeout
        client = Client(self._url, timeout, watchdog_intervall=timeout)
        client.name = client.description = "fdi"
        client.session_timeout = _SESSION_MILLISECONDS
        user, password = self._login
        if user:
            client.set_user(user)
            client.set_password(password or "")
        if all(self._files):
            await self._secure(client)

        async with client:
            # A namespace's number may change when the server restarts; its URI does not.
            namespaces = await client.get_namespace_array()
            nodes = [client.get_node(_numbered(node, namespaces)) for node in self._nodes]
            named = dict(zip(self.node_ids, nodes, strict=True))
            yield Session(client, named or await _variables(client))

    async def _secure(self, client: Any) -> None:
        from asyncua.crypto import security_policies
        from asyncua.crypto.uacrypto import load_certificate
        from cryptography import x509

        certificate, key, server_certificate = self._files
        policy = getattr(security_policies, f"SecurityPolicy{self._options.policy}")
        password = credential(self._account, "key_password")
        try:
            extensions = (await load_certificate(str(certificate))).extensions
            names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            # Servers refuse a client whose URI is not its certificate's.
            (client.application_uri,) = names.get_values_for_type(x509.UniformResourceIdentifier)
            await client.set_security(policy, certificate, key, password, server_certificate)
        except (ValueError, TypeError, x509.ExtensionNotFound) as error:
            files = ", ".join(variable(self._account, name) for name in _FILES)
            raise ConfigError(f"one of {files} cannot be used: {error}") from None


def _parse(text: str) -> Any:
    from asyncua import ua

    try:
        return ua.NodeId.from_string(text)
    except ua.uaerrors.UaError:
        raise ConfigError(f"{text!r} is not a node id, such as ns=2;s=Level", "nodes") from None


def _numbered(node: Any, namespaces: list[str]) -> Any:
    from asyncua import ua

    uri = getattr(node, "NamespaceUri", None)
    if uri is None:
        return node
    if uri not in namespaces:
        raise ConnectionError(f"the server has no namespace {uri}, only {', '.join(namespaces)}")
    return ua.NodeId(node.Identifier, ua.Int16(namespaces.index(uri)))


def _reading(found: Any) -> NodeValue:
    status = found.StatusCode.name if found.StatusCode is not None else "Good"
    value = found.Value.Value if found.Value is not None else None
    if isinstance(value, float) and found.Value.VariantType.name == "Float":
        value = as_written(value)
    time = found.SourceTimestamp or found.ServerTimestamp
    is_set = time is not None and time.year > 1601  # OPC UA's way to write no time
    return NodeValue(value, status, time.replace(tzinfo=UTC) if is_set else None)


async def _variables(client: Any) -> dict[str, Any]:
    """Those of the plant, and not of the server itself, by their ids."""
    folders, seen, found = [client.nodes.objects], set[Any](), dict[str, Any]()
    while folders and len(seen) < _MOST_NODES_BROWSED:
        for child in await folders.pop(0).get_children_descriptions():
            if child.NodeId.NamespaceIndex and child.NodeId not in seen:
                seen.add(child.NodeId)
                folders.append(node := client.get_node(child.NodeId))
                if child.NodeClass.name == "Variable" and len(found) < _MOST_NODES_BROWSED:
                    found[child.NodeId.to_string()] = node
    return found
