"""Events to an MQTT broker."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

from fdi.contracts import Address, ConfigError, Sink
from fdi_plugins.links.mqtt import Link, MqttOptions


class MqttSink(Sink):
    """Publishes each event as JSON at QoS 1, to mqtt://HOST/TOPIC or, with TLS, mqtts://.

    An event counts as delivered once the broker has acknowledged it. After a crash it may come
    twice, with the same `id`. The login and the TLS files are those of the `mqtt` source.
    """

    kind = "mqtt"
    schemes = ("mqtt", "mqtts")

    class Options(MqttOptions, Sink.Options):
        pass

    def __init__(self, options: Options, address: Address) -> None:
        super().__init__(options, address)
        self._link = Link(address, options)
        if {"+", "#"} & set(self._link.topic):
            raise ConfigError(f"{address}: a topic to publish on cannot hold + or #")

    def open(self, position: Any) -> None:
        self.send([])  # so that a wrong password shows now, and not at the first alarm

    def send(self, events: Sequence[str]) -> None:
        # Events are months apart on a healthy plant: a connection kept that long may be dead.
        with closing(self._link) as link:
            link.connect()
            for event in events:
                link.confirmed(link.client.publish(link.topic, event, qos=1).mid, "an event")
