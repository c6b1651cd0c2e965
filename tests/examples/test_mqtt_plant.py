import re
import subprocess
import sys

import pytest

from tests.servers import program
from tests.support import ROOT


@pytest.mark.services
def test_it_names_the_fault_and_stops_by_itself():
    pytest.importorskip("paho", reason="paho-mqtt is not installed")
    program("mosquitto")
    command = [sys.executable, ROOT / "examples" / "mqtt_plant.py"]
    printed = subprocess.check_output(command, encoding="utf-8", timeout=240)
    assert re.findall(r"T(\d\d:\d)\S+ (alarm|clear)", printed) == [
        ("10:2", "alarm"),
        ("10:4", "clear"),
    ]
    assert "diagnosis level1 bias" in printed
    assert printed.endswith("720 samples\n")
