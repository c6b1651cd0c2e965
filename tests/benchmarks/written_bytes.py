"""How many bytes a watch writes for 20 tags at 1 Hz, each on its own topic of a real broker.

    python -m tests.benchmarks.written_bytes [SECONDS] [timed|bare] [5|3.1.1]

It reads the process's count of written bytes from /proc, so it needs Linux.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tests.servers import HOST, Broker, wait_until

TAGS = [f"tag{n}" for n in range(20)]


def written(process):
    return int(Path(f"/proc/{process.pid}/io").read_text().split()[3])


def main(seconds=240, payloads="timed", version="5"):
    from paho.mqtt.client import CallbackAPIVersion, Client

    rng, command = np.random.default_rng(0), [sys.executable, "-P", "-m", "fdi"]
    with tempfile.TemporaryDirectory() as name, Broker(folder := Path(name)) as broker:
        times = pd.date_range("2024-03-14", periods=3000, freq="1s", name="time")
        pd.DataFrame(rng.standard_normal((3000, 20)), times, TAGS).to_csv(folder / "healthy.csv")
        fit = ["fit", "healthy.csv", "--false-alarm-every", "30d", "-o", "d.json"]
        subprocess.run([*command, *fit], cwd=folder, check=True, capture_output=True)
        url = broker.url(f"plant/#?version={version}")
        watch = ["watch", "d.json", url, "--state", "state", "--events", "events.jsonl"]
        with subprocess.Popen([*command, *watch], cwd=folder) as process:
            wait_until(lambda: "SUBACK" in broker.log())
            client = Client(CallbackAPIVersion.VERSION2)
            client.connect(HOST, broker.port)
            client.loop_start()
            start, warm_up = int(time.time()) + 1, 15
            for second in range(-warm_up, int(seconds)):
                if second == 0:
                    before = written(process)
                for n, tag in enumerate(TAGS):  # spread over the second, which is the worst case
                    time.sleep(max(start + warm_up + second + n / 20 - time.time(), 0))
                    value = rng.standard_normal()
                    reading = {"time": start + warm_up + second, "value": value}
                    client.publish(
                        f"plant/{tag}", json.dumps(reading if payloads == "timed" else value), 1
                    )
            rate = (written(process) - before) / int(seconds)
            process.terminate()
    print(f"{rate / 1000:,.1f} kB a second")


if __name__ == "__main__":
    main(*sys.argv[1:])
