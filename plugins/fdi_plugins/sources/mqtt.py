"""Samples from an MQTT broker."""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b
from itertools import chain
from secrets import token_hex
from typing import TYPE_CHECKING, Any

from pydantic import Field

from fdi.contracts import Address, ConfigError, Feed, Message, Source, warn
from fdi_plugins.links.mqtt import IN_FLIGHT, Link, MqttOptions

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

_LARGEST_PAYLOAD = 1 << 20
_MISPLACED_WILDCARD = re.compile(r"[^/][+#]|\+[^/]|#.")


class MqttSource(Source):
    """JSON rows, or single tags' readings, from mqtt://HOST/TOPIC or, with TLS, mqtts://.

    It subscribes at QoS 1 in a session that outlasts the connection, and acknowledges a message
    only after the commit that holds it. What the broker sends again is dropped. A reading that
    names no tag belongs to the signal that its topic ends with.

    From the environment: FDI_MQTT_USERNAME, FDI_MQTT_PASSWORD, and the files FDI_MQTT_CA,
    FDI_MQTT_CERT and FDI_MQTT_KEY (with FDI_MQTT_KEY_PASSWORD). Needs the `mqtt` extra.
    """

    kind = "mqtt"
    schemes = ("mqtt", "mqtts")

    class Options(MqttOptions, Source.Options):
        client_id: str | None = Field(None, min_length=1, max_length=256)
        """The session's name at the broker. By default, one that belongs to the state folder."""

    def __init__(self, options: Options, address: Address, feed: Feed) -> None:
        super().__init__(options, address, feed)
        self._link = Link(address, options)
        if _MISPLACED_WILDCARD.search(self._link.topic):
            raise ConfigError(f"{address}: + must fill a level of the topic, and # the last one")
        self._signals = frozenset(feed.signals)
        self._arrived: list[Message] = []
        self._untimed: dict[str, str] = {}

    def open(self, position: Any) -> None:
        self._arrived, self._untimed = [], dict(position or {})
        # Every broker must take 23 letters and digits.
        session = self.options.client_id or f"fdi{_digest(self.feed.identity.encode())}"
        was_kept = self._link.connect(session, self._on_message)
        if not was_kept and position is not None:
            self._arrived.append(Message(problem="session_lost", receipt=[]))
        _, mid = self._link.client.subscribe(self._link.topic, qos=1)
        if self._link.confirmed(mid, "the subscription").value == 0:
            warn(f"{self.address} grants only QoS 0, so messages can be lost")

    def read(self, timeout: float) -> Sequence[Message]:
        deadline = time.monotonic() + timeout
        while len(self._arrived) < IN_FLIGHT:
            before = len(self._arrived)
            self._link.work(0 if before else deadline - time.monotonic())
            if len(self._arrived) == before and (before or time.monotonic() >= deadline):
                break
        arrived, self._arrived = self._arrived, []
        return arrived

    def position(self) -> dict[str, str]:
        return dict(self._untimed)

    def acknowledge(self, receipts: Sequence[Any]) -> None:
        for mid, qos in chain.from_iterable(receipts):
            self._link.client.ack(mid, qos)

    def close(self) -> None:
        self._link.close()

    def _on_message(self, _client: object, _userdata: object, packet: "MQTTMessage") -> None:
        receipt = [(packet.mid, packet.qos)]
        if packet.retain:
            # An old message, which the broker repeats at each subscription. It is only
            # acknowledged, and that in its turn, as the protocol demands.
            if self._arrived:
                self._arrived[-1].receipt.extend(receipt)
            else:
                self.acknowledge([receipt])
            return
        if len(packet.payload) > _LARGEST_PAYLOAD:
            message = Message(problem="malformed")
        else:
            message = Message.from_json(bytes(packet.payload), self._tag(packet.topic))
        key = _digest(packet.topic.encode() + b"\0" + packet.payload)
        if message.time is None:
            key = self._untimed_key(f"{packet.mid}:{key[:8]}", packet.dup)
        self._arrived.append(replace(message, key=key, receipt=receipt))

    def _untimed_key(self, delivery: str, is_marked_repeat: bool) -> str:
        """Equal payloads with no time may be two readings: only the broker's mark tells."""
        earlier = self._untimed.pop(delivery, None)
        key = self._untimed[delivery] = earlier if earlier and is_marked_repeat else token_hex(8)
        if len(self._untimed) > IN_FLIGHT:
            del self._untimed[next(iter(self._untimed))]
        return key

    def _tag(self, topic: str) -> str | None:
        while topic not in self._signals and "/" in topic:
            topic = topic.partition("/")[2]
        # A row may hold a signal that is called "value".
        return None if topic not in self._signals and "value" in self._signals else topic


def _digest(content: bytes) -> str:
    return blake2b(content, digest_size=10).hexdigest()
