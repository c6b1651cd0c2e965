import sys
from contextlib import closing
from http.client import HTTPConnection

import pytest

from fdi import ConfigError
from fdi.live.metrics import serve
from fdi.live.stats import Stats


@pytest.mark.services
def test_counts_are_served_on_loopback_as_they_change():
    parser = pytest.importorskip("prometheus_client.parser", reason="needs prometheus-client")

    def scrape():
        with closing(HTTPConnection(endpoint.host, endpoint.port)) as connection:
            connection.request("GET", "/metrics")
            text = connection.getresponse().read().decode()
        families = parser.text_string_to_metric_families(text)
        return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}

    stats = Stats("tank", backlog={"out": 3})
    with closing(serve(stats, 0)) as endpoint:
        assert endpoint.host == "127.0.0.1"
        assert scrape()["fdi_events_total", "alarm", "tank"] == 0
        stats.events["alarm"] += 1
        stats.samples, stats.in_alarm = 7, True
        found = scrape()
        with pytest.raises(ConfigError, match="cannot serve metrics"):
            serve(stats, endpoint.port)
    assert found["fdi_events_total", "alarm", "tank"] == found["fdi_in_alarm", "tank"] == 1
    assert (found["fdi_samples_total", "tank"], found["fdi_sink_backlog", "out", "tank"]) == (7, 3)
    assert ("fdi_last_commit_timestamp_seconds", "tank") not in found


def test_without_the_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    with pytest.raises(ConfigError, match=r"fdi-framework\[prometheus\]"):
        serve(Stats(), 0)
