"""A connection to an MQTT broker. It has no thread, so nothing piles up behind the caller."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from fdi.contracts import Address, ConfigError, credential
from fdi_plugins.links.access import AccessOptions, host_of, login, named_file, require, variable

if TYPE_CHECKING:
    from ssl import SSLContext

    from paho.mqtt.client import Client
    from paho.mqtt.reasoncodes import ReasonCode

IN_FLIGHT = 256
"""The most unacknowledged messages that a broker may send us."""

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_KEEPALIVE = 30
# The broker keeps larger ones from us. It is well above what is read, so that most are reported.
_LARGEST_PACKET = 1 << 24
_SESSION_NEVER_EXPIRES = 0xFFFFFFFF


class MqttOptions(AccessOptions):
    version: Literal["5", "3.1.1"] = "5"
    """The protocol's version."""


class Link:
    """Every failure of the network or the broker is an OSError, which the watch retries."""

    def __init__(self, address: Address, options: MqttOptions) -> None:
        require("paho", "paho-mqtt", "mqtt")
        self._host, self._port = host_of(address), address.port or _PORTS[address.scheme]
        self._options, account = options, options.account or "mqtt"
        self._tls = _tls_context(account) if address.scheme == "mqtts" else None
        self._login = login(account, address, self._tls is not None)
        self._client: Client | None = None
        self._answers: dict[int, list[ReasonCode]] = {}
        self.was_kept = False
        self.topic = address.path.removeprefix("/")
        if not self.topic:
            raise ConfigError(f"{address} names no topic, as in {address.scheme}://broker/plant")

    @property
    def client(self) -> "Client":
        if self._client is None:
            raise ConnectionError("not connected to the broker")
        return self._client

    def connect(self, session: str = "", on_message: Callable[..., None] | None = None) -> bool:
        """Connect, to a lasting session if one is named. Whether the broker still had it."""
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        is_5 = self._options.version == "5"
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            session,
            clean_session=None if is_5 else not session,
            protocol=MQTTProtocolVersion.MQTTv5 if is_5 else MQTTProtocolVersion.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        client.connect_timeout = self._options.timeout
        client.username_pw_set(*self._login)
        if self._tls:
            client.tls_set_context(self._tls)
        welcome: list[Any] = []
        answers = self._answers = {}

        def on_connect(_client: object, _data: object, flags: Any, reason: Any, _: object) -> None:
            self.was_kept = bool(flags.session_present)
            welcome.append(reason)

        client.on_connect = on_connect
        client.on_subscribe = lambda _c, _u, mid, reasons, _p: answers.update({mid: reasons})
        if on_message is None:  # a source waits for no answer to what it publishes
            client.on_publish = lambda _c, _u, mid, reason, _p: answers.update({mid: [reason]})
        client.on_message = on_message
        terms: dict[str, Any] = {}
        if is_5 and on_message:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval = _SESSION_NEVER_EXPIRES if session else 0
            properties.ReceiveMaximum = IN_FLIGHT
            properties.MaximumPacketSize = _LARGEST_PACKET
            terms = {"clean_start": not session, "properties": properties}
        client.connect(self._host, self._port, _KEEPALIVE, **terms)
        self._wait_for(lambda: bool(welcome))
        if welcome[0].is_failure:
            raise ConnectionError(f"the broker refused the connection: {welcome[0]}")
        return self.was_kept

    def confirmed(self, mid: int | None, what: str) -> "ReasonCode":
        """The broker's answer to a subscription or a publication, unless it is a refusal."""
        self._wait_for(lambda: mid in self._answers)
        (reason,) = self._answers.pop(mid or 0)
        if reason.is_failure:
            raise ConnectionError(f"the broker refused {what}: {reason}")
        return reason

    def work(self, timeout: float) -> None:
        """Send what waits, and take in what comes within `timeout`."""
        if self.client.loop(max(timeout, 0)):
            raise ConnectionError("the connection to the broker was lost")

    def close(self) -> None:
        client, self._client = self._client, None
        if client and (connection := client.socket()):
            client.disconnect()
            client.loop_write()
            connection.close()

    def _wait_for(self, is_answered: Callable[[], bool]) -> None:
        deadline = time.monotonic() + self._options.timeout
        while not is_answered():
            if time.monotonic() > deadline:
                raise TimeoutError(f"the broker gave no answer in {self._options.timeout:g} s")
            try:
                self.work(0.1)
            except ConnectionError:
                if not is_answered():  # a refusal comes together with the end of the connection
                    raise


def _tls_context(account: str) -> "SSLContext":
    import ssl

    authority, certificate, key = (named_file(account, name) for name in ("ca", "cert", "key"))
    loading = "ca"
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            loading = "cert"
            # With no password at all, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(certificate, key, credential(account, "key_password") or "")
    except OSError as error:
        raise ConfigError(f"cannot be loaded: {error}", variable(account, loading)) from None
    return context
