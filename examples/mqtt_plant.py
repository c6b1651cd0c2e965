"""A simulated plant publishes to a broker of its own, and a watch reports a sensor fault.

Needs Mosquitto and `pip install 'fdi-framework[mqtt]'`. It stops by itself.
"""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

import fdi

HOST = "127.0.0.1"
CONFIG = Path(__file__).with_name("tanks.toml")


@contextmanager
def broker(folder):
    """Mosquitto on a free port, which it gives."""
    program = shutil.which("mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    if program is None:
        sys.exit("This example needs Mosquitto: apt install mosquitto")
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    settings = folder / "mosquitto.conf"
    settings.write_text(f"listener {port} {HOST}\nallow_anonymous true\nuser {getpass.getuser()}\n")
    with subprocess.Popen([program, "-c", settings], stderr=subprocess.PIPE, text=True) as process:
        try:
            if not any(" running" in line for line in process.stderr):
                sys.exit("Mosquitto did not start")
            yield port
        finally:
            process.terminate()


def plant():
    """An hour of rows, each as JSON."""
    set_points = np.random.default_rng(0).uniform(2.5, 3.5, size=(6, 2))
    readings = fdi.simulate(
        fdi.load(CONFIG),
        inputs=np.repeat(set_points, 120, axis=0),
        faults=[fdi.Injection("level1 bias", start=240, stop=480)],
        start="2025-03-14 10:00",
    )
    return [json.dumps({"time": when.isoformat(), **row}) for when, row in readings.iterrows()]


def publish(rows, port):
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect(HOST, port)
    client.loop_start()
    for row in rows:
        client.publish("plant/tanks", row, qos=1).wait_for_publish(timeout=10)
    client.disconnect()
    client.loop_stop()


def show(event):
    detail = event["candidates"][0]["fault"] if event["type"] == "diagnosis" else ""
    print(event["time"], event["type"], detail)


with TemporaryDirectory() as folder, broker(Path(folder)) as port, ThreadPoolExecutor() as pool:
    rows, url = plant(), f"mqtt://{HOST}:{port}/plant/tanks"
    print(f"Watching {url}. Simulated: level1 reads 0.6 cm high from 10:20 to 10:40.\n")
    watch = fdi.Watch(CONFIG, url, state=Path(folder, "state"), sinks=[show])
    watching = pool.submit(watch.run)
    try:
        while not (watch.stats.connected or watching.done()):
            time.sleep(0.05)
        publish(rows, port)
        while not (watch.stats.samples == len(rows) or watching.done()):
            time.sleep(0.05)
    finally:
        watch.stop()
    print(f"\n{watching.result().samples} samples")
