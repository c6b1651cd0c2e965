"""Format 2, in which a large state is packed."""

import json

import numpy as np
import pytest

import fdi
from fdi.contracts import rounded
from fdi.detector import snapshot
from tests.support import assert_cuts_do_not_matter, noise

LARGE = {"a": {"x": noise(100, 100), "n": 3}, "b": {"same": noise(100, 100), "k": np.arange(500)}}


def test_it_comes_back_whole_and_holds_each_array_once():
    blob = snapshot.encode(LARGE, "")
    np.testing.assert_equal(snapshot.decode(blob, ""), LARGE)
    assert json.loads(blob)["format"] == 2
    assert len(blob) < 1.4 * LARGE["a"]["x"].nbytes


@pytest.mark.parametrize(
    "entry",
    [
        {"same_as": ["b", "same"]},
        {"same_as": ["c", "x"]},
        {"same_as": 7},
        {"packed": "AAAA"},
        {"shape": [10**6, 10**6]},
        {"shape": [100, 101]},
        {"shape": [50, 100]},
        {"shape": None},
    ],
)
def test_a_damaged_entry_is_refused(entry):
    content = json.loads(snapshot.encode(LARGE, ""))
    content["stages"]["a"]["x"] |= entry
    content["checksum"] = snapshot._checksum(content["stages"])
    with pytest.raises(fdi.SnapshotError, match="damaged"):
        snapshot.decode(json.dumps(content).encode(), "")


def test_rounding_is_to_a_power_of_two_and_leaves_the_extremes():
    found = rounded(np.array([0.3, -1000.01, 1e300, np.nan]), 0.1)
    np.testing.assert_equal(found, [0.3125, -1000.0, 1e300, np.nan])


@pytest.mark.services
def test_a_fitted_detector_of_50_tags_takes_under_200_kb_and_resumes():
    data = noise(4000, 8) @ noise(8, 50, seed=1) + noise(4000, 50, seed=2)
    detector = fdi.fit(data[:3000], false_alarm_every=500)
    data[3500:, 7] += 8
    result = assert_cuts_do_not_matter(detector.config, data[3000:], [400, 505, 700])
    assert result.diagnoses[-1].candidates[0].fault == detector.signals[7]
    detector.run(data[3000:])
    assert len(detector.snapshot()) < 200_000
