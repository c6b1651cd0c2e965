from contextlib import closing

import pytest

from fdi.contracts import Address
from fdi_plugins.sinks.mqtt import MqttSink
from fdi_plugins.sources.mqtt import MqttSource
from tests.servers import Broker, source, take

pytestmark = pytest.mark.services


def sink(url):
    address = Address.parse(url)
    return MqttSink(MqttSink.Options.parse(address.query), address)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_events_arrive_in_order_and_a_stopped_broker_is_an_error(tmp_path, version):
    with (
        Broker(tmp_path) as broker,
        closing(source(MqttSource, broker.url("events"), ("index",))) as reader,
    ):
        reader.open(None)
        writer = sink(broker.url(f"events?version={version}"))
        writer.open(None)
        writer.send([f'{{"index": {index}}}' for index in range(50)])
        assert [message.values["index"] for message in take(reader, 50)] == list(range(50))
    with pytest.raises(ConnectionError):
        writer.send(["{}"])


def test_an_event_that_the_broker_refuses_is_not_taken_as_delivered(tmp_path):
    (tmp_path / "acl").write_text("topic read events\n")
    with (
        Broker(tmp_path, "allow_anonymous true", f"acl_file {tmp_path}/acl") as broker,
        pytest.raises(ConnectionError, match="refused an event: Not authorized"),
    ):
        sink(broker.url("events")).send(["{}"])
