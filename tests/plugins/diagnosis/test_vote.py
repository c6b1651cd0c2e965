import numpy as np
import pytest

import fdi
from tests.support import assert_cuts_do_not_matter, noise, of_type, plain

GLR = {"kind": "glr", "threshold": 15.0}


def voting(size, **options):
    residual = {"kind": "redundancy", "std": 1.0, **options}
    return plain(GLR, size, residual=residual, diagnosis="vote")


def estimates(config, rows):
    return fdi.load(config).run(np.array(rows, dtype=float)).trace.filter(like="m.estimate.")


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([1, 2, 3], 2),
        ([1, 2, 30], 1.5),
        ([1, np.nan, 3], 2),
        ([0, 4, 8], 4),
        ([0, 20], np.nan),
        ([1, 50, 2, 50, 3], 2),
    ],
)
def test_the_estimate_comes_from_the_sensors_that_agree(row, expected):
    np.testing.assert_allclose(estimates(voting(len(row)), [row]), [[expected] * len(row)])


def test_a_balance_breaks_the_tie_of_a_pair():
    config = voting(4, groups=[["y0", "y1"]], balances=[{"terms": {"y0": 1, "y2": -1, "y3": -1}}])
    np.testing.assert_allclose(estimates(config, [[99, 30, 10, 20]]), [[30, 30, 10, 20]])


@pytest.mark.parametrize("size", [2.0, -20.0])
def test_it_names_the_odd_sensor_however_the_stream_is_cut(size):
    data = 100 * noise(300, 1, seed=1) + noise(300, 3)
    data[100:, 1] += size
    data[::7, 2] = np.nan
    events = assert_cuts_do_not_matter(voting(3), data, [1, 99, 103, 110]).events
    [verdict] = of_type(events, "diagnosis")
    [best] = verdict.candidates
    assert (best.fault, best.size) == ("y1", pytest.approx(size, abs=max(1, abs(size) / 5)))


def test_a_pair_shares_the_blame():
    data = noise(300, 2)
    data[50:, 1] += 10
    [verdict] = of_type(fdi.load(voting(2)).run(data).events, "diagnosis")
    found = {c.fault: (c.probability, round(c.size)) for c in verdict.candidates}
    assert found == {"y0": (0.5, -10), "y1": (0.5, 10)}


def test_it_needs_redundancy():
    with pytest.raises(fdi.ConfigError, match="needs the residual 'redundancy'"):
        fdi.load(plain(GLR, 3, diagnosis="vote"))
