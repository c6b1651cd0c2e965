"""A watch's counts, for Prometheus."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING
from wsgiref.simple_server import WSGIServer

from fdi.errors import ConfigError
from fdi.live.stats import Stats

if TYPE_CHECKING:
    from prometheus_client import Metric

# A series that first appears at 1 shows no increase, so the first alarm would go unseen.
_EVENT_TYPES = ("alarm", "diagnosis", "clear", "data_quality")
_PROBLEMS = (
    "malformed",
    "bad_status",
    "redelivered",
    "late",
    "repeated",
    "ahead",
    "ambiguous",
    "session_lost",
)


class Endpoint:
    """A running metrics server, as `serve` returns it.

    Attributes:
        host (str): The address that it listens on.
        port (int): The port that it listens on.
    """

    def __init__(self, server: WSGIServer) -> None:
        self._server = server
        self.host, self.port = str(server.server_address[0]), server.server_port

    def close(self) -> None:
        """Stop serving, and free the port."""
        self._server.shutdown()
        self._server.server_close()


def serve(stats: Stats, port: int, host: str = "127.0.0.1") -> Endpoint:
    """Serve a watch's counts to Prometheus at `http://HOST:PORT/metrics`, from a thread.

    Args:
        stats: The `stats` of a `Watch`. They are read anew at each request.
        port: The TCP port. 0 takes a free one.
        host: The address to listen on. By default only this computer can connect.

    Returns:
        The server, which has the `port` and can be closed.

    Raises:
        ConfigError: The extra `prometheus` is not installed, or the port cannot be opened.
    """
    try:
        from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
    except ImportError:
        advice = "pip install 'fdi-framework[prometheus]'"
        raise ConfigError(f"metrics need prometheus-client: {advice}") from None
    registry = CollectorRegistry()
    registry.register(_Collector(stats))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except (OSError, OverflowError) as error:
        raise ConfigError(f"cannot serve metrics on {host}:{port}: {error}") from None
    return Endpoint(server)


class _Collector:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats

    def collect(self) -> Iterator["Metric"]:
        stats = self._stats
        events = dict.fromkeys(_EVENT_TYPES, 0) | dict(stats.events)
        problems = dict.fromkeys(_PROBLEMS, 0) | dict(stats.problems)
        backlog = dict(stats.backlog)
        failures = dict.fromkeys(backlog, 0) | dict(stats.sink_failures)
        yield self._one("messages_total", "Messages received", stats.messages)
        yield self._one("samples_total", "Rows given to the detector", stats.samples)
        yield self._one("commits_total", "Commits to the state folder", stats.commits)
        yield self._one("reconnections_total", "Reconnections to the source", stats.reconnections)
        yield self._one("connected", "Whether the source is connected", stats.connected)
        yield self._one("in_alarm", "Whether any monitor is in alarm", stats.in_alarm)
        yield self._one("last_commit_timestamp_seconds", "The last commit", stats.last_commit)
        yield self._one("last_message_timestamp_seconds", "The last message", stats.last_message)
        yield self._by("type", "events_total", "Events raised", events)
        yield self._by("problem", "problems_total", "Messages with something wrong", problems)
        yield self._by("sink", "sink_backlog", "Events not yet delivered", backlog)
        yield self._by("sink", "sink_failures_total", "Failed deliveries", failures)

    def _one(self, name: str, meaning: str, value: float | None) -> "Metric":
        family = _family(name, meaning)
        if value is not None:
            family.add_sample(f"fdi_{name}", {"detector": self._stats.detector}, value)
        return family

    def _by(self, label: str, name: str, meaning: str, values: Mapping[str, int]) -> "Metric":
        family = _family(name, meaning)
        for key, value in values.items():
            family.add_sample(f"fdi_{name}", {"detector": self._stats.detector, label: key}, value)
        return family


def _family(name: str, meaning: str) -> "Metric":
    from prometheus_client import Metric

    kind = "counter" if name.endswith("_total") else "gauge"
    return Metric(f"fdi_{name.removesuffix('_total')}", meaning, kind)
