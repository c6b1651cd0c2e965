import runpy

import pytest

import fdi
from tests.support import ROOT, without_diagnosis

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "wood_berry.py"))


@pytest.mark.parametrize(
    ("fault", "size"), [("top analyser", 0.15), ("reflux meter", -0.03), ("steam valve", 1.71)]
)
@pytest.mark.services
def test_each_fault_is_named_and_sized(fault, size):
    result = fdi.load(EXAMPLE["CONFIG"]).run(EXAMPLE["operate"](fault, 700, seed=7))
    best = result.diagnoses[0].candidates[0]
    assert result.alarms[0].index >= 600
    assert (best.fault, best.size) == (fault, pytest.approx(size, rel=0.15))


def test_it_is_quiet_although_the_model_is_off():
    detector = without_diagnosis(fdi.load(EXAMPLE["CONFIG"]))
    assert not detector.run(EXAMPLE["operate"](None, 5000)).events
