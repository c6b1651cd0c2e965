import hashlib
import hmac
import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import fdi
from tests.watching import append, csv_lines, events_in, watch, written


@contextmanager
def server(*moods):
    """On loopback. It answers each request as the next mood says, and then with 200."""
    moods, taken, done = list(moods), [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            mood = moods.pop(0) if moods else 200
            taken.append((mood, self.path, self.headers, body))
            with suppress(OSError):
                if mood == "stall":
                    done.wait()
                while mood == "drip" and not done.is_set():
                    self.wfile.write(b"H")
                    time.sleep(0.02)
                if isinstance(mood, int):
                    self.send_response(mood)
                    self.send_header("Location", "/elsewhere")
                    self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as found:
        threading.Thread(target=found.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{found.server_port}", taken
        finally:
            done.set()
            found.shutdown()


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch, tmp_path):
    monkeypatch.setattr("fdi.live.sink_worker._LONGEST_PAUSE", 0.01)
    append(tmp_path / "data.csv", *csv_lines(450))


def test_a_server_that_fails_and_stalls_gets_each_event_in_order(tmp_path, caplog):
    with server(200, 500, "stall", "hang up", 200, "drip", 302) as (url, taken):
        stats = watch(tmp_path, sinks=[f"{url}/hook?timeout=0.2&site=a"], patience="30s").run()
    delivered = [json.loads(body) for mood, _, _, body in taken if mood == 200]
    assert delivered == events_in(written(tmp_path))
    assert all(headers["Idempotency-Key"] == json.loads(body)["id"] for *_, headers, body in taken)
    assert {path for _, path, _, _ in taken} == {"/hook?site=a"}
    assert stats.sink_failures.total() >= 5
    assert "answered 500" in caplog.text
    assert caplog.text.count("no answer in 0.2 s") >= 2


def test_secrets_come_from_the_environment_and_show_nowhere(tmp_path, monkeypatch, caplog):
    with server(403) as (url, taken):
        for name, value in {"URL": f"{url}/s3cr1", "TOKEN": "s3cr2", "SECRET": "s3cr3"}.items():
            monkeypatch.setenv(f"FDI_WEBHOOK_{name}", value)
        watch(tmp_path, sinks=["webhook://"]).run()
    _, path, headers, body = taken[-1]
    assert (path, headers["Authorization"]) == ("/s3cr1", "Bearer s3cr2")
    assert (
        headers["X-Fdi-Signature"]
        == "sha256=" + hmac.new(b"s3cr3", body, hashlib.sha256).hexdigest()
    )
    assert b"s3cr" not in caplog.text.encode() + (tmp_path / "state" / "state.sqlite").read_bytes()


def test_a_missing_url_is_named(tmp_path):
    with pytest.raises(fdi.ConfigError, match="FDI_WEBHOOK_URL"):
        watch(tmp_path, sinks=["webhook://"])


def test_standard_output(tmp_path, capsys):
    watch(tmp_path, sinks=["-"]).run()
    assert capsys.readouterr().out.encode() == written(tmp_path)
