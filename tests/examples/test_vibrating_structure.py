import re
import runpy

import pytest

from tests.support import ROOT


def test_the_storm_passes_and_the_storey_is_named(capsys):
    runpy.run_path(ROOT / "examples" / "vibrating_structure.py")
    printed = capsys.readouterr().out
    (alarm,) = re.findall(r"sample (\d+)  alarm", printed)
    assert int(alarm) > 18_000
    ((name, size, onset),) = re.findall(r"likely (.+?), size (\S+) .* since sample (\d+)", printed)
    assert name == "storey 2 stiffness in %"
    assert float(size) == pytest.approx(-5, rel=0.3)
    assert abs(int(onset) - 18_000) < 1000
