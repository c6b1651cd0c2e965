"""A real MQTT broker and a real OPC UA server, each on 127.0.0.1 and a free port."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import pytest

from fdi.contracts import Address, Feed

HOST = "127.0.0.1"


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return found


def program(name):
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    return found or pytest.skip(f"{name} is not installed")


def certificate(folder, name):
    """A self-signed certificate for 127.0.0.1, and its key."""
    public, private = folder / f"{name}.pem", folder / f"{name}.key.pem"
    command = [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
    command += ["-subj", f"/CN={name}", "-addext", f"subjectAltName=URI:urn:{name},IP:{HOST}"]
    subprocess.run([*command, "-out", public, "-keyout", private], check=True, capture_output=True)
    return public, private


class Broker:
    """Mosquitto, with sessions that outlast a restart."""

    def __init__(self, folder, *settings):
        self.mqtt = pytest.importorskip("paho.mqtt.client", reason="paho-mqtt is not installed")
        self.folder, self.port = folder / "broker", free_port()
        self.folder.mkdir()
        lines = [
            f"listener {self.port} {HOST}",
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self.folder}/",
            "max_queued_messages 100000",
            "set_tcp_nodelay true",
            "log_type all",
            *(settings or ["allow_anonymous true"]),
        ]
        (self.folder / "config").write_text("\n".join(lines) + "\n")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        with open(self.folder / "log", "w") as log:
            command = [program("mosquitto"), "-c", self.folder / "config"]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_until(lambda: " running" in self.log() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def log(self):
        return (self.folder / "log").read_text()

    def url(self, topic, scheme="mqtt"):
        return f"{scheme}://{HOST}:{self.port}/{topic}"

    def publish(self, topic, payloads, *, qos=1, retain=False, **access):
        self.publish_each([(topic, each) for each in payloads], qos=qos, retain=retain, **access)

    def publish_each(self, sent, *, qos=1, retain=False, **access):
        from paho.mqtt.publish import multiple

        messages = [(t, json.dumps(p) if isinstance(p, dict) else p, qos, retain) for t, p in sent]
        multiple(messages, hostname=HOST, port=self.port, **access)


class OpcServer:
    """An asyncua server in a thread, with a variable `ns=2;s=NAME` for each tag."""

    def __init__(self, tags, *, prepare=None, **options):
        self.asyncua = pytest.importorskip("asyncua", reason="asyncua is not installed")
        self.url = f"opc.tcp://{HOST}:{free_port()}/"
        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        self.call(self._build(tags, prepare, options))

    async def _build(self, tags, prepare, options):
        self.server = self.asyncua.Server(**options)
        await self.server.init()
        self.server.set_endpoint(self.url)
        await self.server.register_namespace("urn:plant")
        add = self.server.nodes.objects.add_variable
        self.nodes = {name: await add(f"ns=2;s={name}", f"2:{name}", tags[name]) for name in tags}
        if prepare:
            await prepare(self.server)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.loop.call_soon_threadsafe(self.loop.stop)

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(60)

    def start(self):
        self.call(self.server.start())

    def stop(self):
        self.call(self.server.stop())

    def write(self, name, value, status="Good", time=None):
        ua = self.asyncua.ua
        code = ua.StatusCode(getattr(ua.StatusCodes, status))
        reading = ua.DataValue(ua.Variant(value), code, SourceTimestamp=time)
        self.call(self.server.write_attribute_value(self.nodes[name].nodeid, reading))


def source(plugin, url, signals=("level", "flow"), period=0.05):
    """A source as a watch would make it, not yet open."""
    address = Address.parse(url)
    feed = Feed("tank", signals, period, "identity", once=False, lines=None)
    return plugin(plugin.Options.parse(address.query), address, feed)


def take(source, count):
    """At least `count` messages, not acknowledged."""
    found = []
    wait_until(lambda: found.extend(source.read(0.05)) or len(found) >= count)
    return found
