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
from fdi_plugins.sources.sparkplug import NAMESPACE, Sparkplug

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

_MISPLACED_WILDCARD = re.compile(r"[^/][+#]|\+[^/]|#.")


class MqttSource(Source):
    """Reads JSON, plain numbers or Sparkplug B from mqtt://HOST/TOPIC or, with TLS, mqtts://.

    It subscribes at QoS 1 in a persistent session, and acknowledges a message only once it is
    saved, so a crash loses nothing. A message that the broker sends again is dropped. It needs
    the `mqtt` extra.

    Set the login in `FDI_MQTT_USERNAME` and `FDI_MQTT_PASSWORD`. For TLS, `FDI_MQTT_CA` is the
    path of the authority to trust, and `FDI_MQTT_CERT` and `FDI_MQTT_KEY` are those of your
    client certificate and key. An encrypted key needs `FDI_MQTT_KEY_PASSWORD`.
    """

    kind = "mqtt"
    schemes = ("mqtt", "mqtts")
    refuses = ("delimiter", "header", "sheet")
    in_flight = 20  # Mosquitto's window; under MQTT 5 we ask for more, but need not get it

    class Options(MqttOptions, Source.Options):
        client_id: str | None = Field(None, min_length=1, max_length=256)
        """The session's name at the broker. By default, one that belongs to the state folder."""
        rebirth: bool = True
        """Whether to ask a Sparkplug node for its names and values, if its birth was missed."""

    def __init__(self, options: Options, address: Address, feed: Feed) -> None:
        super().__init__(options, address, feed)
        self._link = Link(address, options)
        if _MISPLACED_WILDCARD.search(self._link.topic):
            raise ConfigError(f"{address}: + must fill a level of the topic, and # the last one")
        self._sparkplug = Sparkplug(feed, {})
        self._arrived: list[Message] = []
        self._untimed: dict[str, str] = {}

    def open(self, position: Any) -> None:
        self._arrived, self._untimed = [], dict(position or {})
        nodes = (position or {}).get(NAMESPACE, {})
        self._untimed.pop(NAMESPACE, None)
        self._sparkplug = Sparkplug(self.feed, nodes)
        # Every broker must take 23 letters and digits.
        session = self.options.client_id or f"fdi{_digest(self.feed.identity.encode())}"
        was_kept = self._link.connect(session if self.feed.identity else "", self._on_message)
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
        if self.options.rebirth and self.feed.identity:
            for topic, request in self._sparkplug.rebirth_requests():
                self._link.client.publish(topic, request)
        arrived, self._arrived = self._arrived, []
        return [*arrived, Message(is_row=False)] if self._sparkplug.is_alive else arrived

    def position(self) -> dict[str, Any]:
        nodes = self._sparkplug.save()
        return self._untimed | ({NAMESPACE: nodes} if nodes else {})

    def acknowledge(self, receipts: Sequence[Any]) -> None:
        for mid, qos in chain.from_iterable(receipts):
            self._link.client.ack(mid, qos)

    def close(self) -> None:
        self._link.close()

    def _on_message(self, _client: object, _userdata: object, packet: "MQTTMessage") -> None:
        topic, payload = packet.topic, bytes(packet.payload)
        if topic.startswith(NAMESPACE):
            message = self._sparkplug.parse(
                topic, payload, was_queued=packet.qos > 0 and self._link.was_kept
            )
        else:
            message = self.feed.messages.parse(payload, topic, is_ours=topic == self._link.topic)
        key = None
        if not packet.retain and message.problem != "ignored":
            key = _digest(topic.encode() + b"\0" + payload)
        if key and message.time is None:
            key = self._untimed_key(f"{packet.mid}:{key[:8]}", packet.dup) if packet.qos else None
        receipt = [(packet.mid, packet.qos)] if packet.qos else None
        self._arrived.append(
            replace(message, key=key, receipt=receipt, is_retained=bool(packet.retain))
        )

    def _untimed_key(self, delivery: str, is_marked_repeat: bool) -> str:
        """Equal payloads with no time may be two readings: only the broker's mark tells."""
        earlier = self._untimed.pop(delivery, None)
        key = self._untimed[delivery] = earlier if earlier and is_marked_repeat else token_hex(8)
        if len(self._untimed) > IN_FLIGHT:
            del self._untimed[next(iter(self._untimed))]
        return key


def _digest(content: bytes) -> str:
    return blake2b(content, digest_size=10).hexdigest()
