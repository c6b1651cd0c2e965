"""The search for the best set of changes, against brute force and ruptures."""

from itertools import combinations, pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import ruptures

import fdi
from fdi_plugins.numerics.segmentation import partition
from fdi_plugins.segmenters.ar_glr import ArGlr
from tests.support import noise


def indices(data, **how):
    return [change.index for change in fdi.segment(data, **how).changes]


def wandering(length, size, seed):
    return noise(length, size, seed=seed) + np.repeat(2 * noise(6, size, seed=99), length // 6, 0)


@pytest.mark.parametrize("seed", range(3))
def test_no_set_costs_less(seed):
    values = wandering(30, 2, seed)
    values[7, 0] = np.nan
    segmenter = ArGlr(ArGlr.Options(), SimpleNamespace(inputs=(), outputs=("a", "b")), values)
    segmenter.setup()
    # The search sweeps backwards, so these forward sweeps check that too.
    costs = [segmenter.costs(start, 30, False) for start in range(30)]

    def total(rows, penalty=0):
        return sum(costs[a][b - a] + penalty for a, b in pairwise([0, *rows, 30]))

    def found(count, penalty):
        return [row for row, _ in segmenter.locate(count, penalty)]

    sets = [rows for count in range(6) for rows in combinations(range(5, 26), count)]
    assert total(found(None, 2), 2) == pytest.approx(min(total(rows, 2) for rows in sets))
    assert total(found(3, 0)) == pytest.approx(min(total(rows) for rows in sets if len(rows) == 3))


@pytest.mark.filterwarnings("ignore::fdi.FdiWarning", "ignore:New behaviour")
@pytest.mark.parametrize(
    ("method", "cost", "size"),
    [
        ({"kind": "ar_glr", "order": 0, "robust": False, "shortest": 5}, "normal", 1),
        ({"kind": "mann_whitney"}, "rank", 2),
    ],
)
def test_it_is_the_set_that_ruptures_finds(method, cost, size):
    data, how = wandering(60, size, 0), {"model": cost, "min_size": 5, "jump": 1}
    exact = ruptures.Dynp(**how).fit(data).predict(n_bkps=4)
    assert indices(data, method=method, changes=4) == exact[:-1]
    # Its costs are twice ours, and it divides the ranks' covariance by n, not n − 1.
    pelt = ruptures.Pelt(**how).fit(data).predict(pen=8 * (60 / 59 if cost == "rank" else 1))
    assert indices(data, method=method, penalty=4) == pelt[:-1] != []


@pytest.mark.parametrize("how", [{}, {"changes": 5}])
def test_a_shortlist_finds_plain_changes_as_the_exact_search_does(monkeypatch, how):
    data = noise(360) + np.repeat([0, 3, -1, 2, 6, 0], 60)
    exact = indices(data, **how)
    monkeypatch.setattr(partition, "LONGEST_EXACT", 100)
    assert indices(data, **how) == exact == pytest.approx(range(60, 360, 60), abs=2)
