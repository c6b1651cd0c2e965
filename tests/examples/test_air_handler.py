import re
import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.services
def test_it_names_and_sizes_both_faults():
    # A process of its own, because the example registers a plugin.
    script = ROOT / "examples" / "air_handler.py"
    printed = subprocess.check_output([sys.executable, script], encoding="utf-8")
    assert re.findall(r" (\d\d):\S+  alarm", printed) == ["09", "19"]
    assert printed.count(" clear ") == 2
    sizes = dict(re.findall(r"most likely (.+?), a bias of (\S+)", printed))
    assert {name: float(size) for name, size in sizes.items()} == pytest.approx(
        {"supply sensor": 1.0, "heating valve": 0.05}, rel=0.25
    )
