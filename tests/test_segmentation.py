import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fdi
from fdi.cli import main
from fdi.contracts import Segmenter
from tests.support import noise


@pytest.fixture
def frame():
    """A step at sample 200, after a gap of 50 s."""
    times = pd.to_datetime(np.r_[0:100, 150:450], unit="s", utc=True).rename("time")
    return pd.DataFrame({"y1": noise(400) + np.repeat([0, 8], 200)}, times)


def with_alternatives(*levels):
    residuals = [{"kind": "likelihood_ratio", "alternative": {"y0": [y0]}} for y0 in levels]
    monitors = [{"residual": each, "decision": "page_hinkley"} for each in residuals]
    return {"model": {"A": 0, "C": 1, "R": 1}, "monitors": monitors}


@pytest.mark.parametrize(
    ("config", "method", "used"),
    [
        (None, None, "ar_glr"),
        (with_alternatives(8), None, "approximate_lr"),
        (with_alternatives(8), "exact_lr", "exact_lr"),
    ],
)
def test_changes_and_curve_refer_to_the_tables_own_rows(frame, config, method, used):
    result = fdi.segment(frame, config, method=method)
    assert result.method == used
    assert [(c.index, c.time) for c in result.changes] == [(200, frame.index[200])]
    assert result.curve.idxmax() == frame.index[200]


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"changes": 1, "alpha": 0.1}, "only one of"),
        ({"changes": 0}, "changes: should be greater"),
        ({"method": "ar_gl"}, "did you mean 'ar_glr'"),
        ({"method": {"kind": "ar_glr", "order": 5, "shortest": 4}}, "method.shortest"),
        ({"method": {"kind": "exact_lr", "alternative": {"R": 2}}}, "model: is missing"),
        ({"config": with_alternatives(1, 2)}, "different ones"),
    ],
)
def test_bad_requests_are_named(frame, how, message):
    with pytest.raises(fdi.ConfigError, match=message):
        fdi.segment(frame, **how)


@pytest.mark.parametrize("length", [0, 1, 5])
def test_a_record_too_short_to_judge_is_refused(length):
    with pytest.raises(fdi.DataError):
        fdi.segment(noise(length))


def test_a_running_total_and_a_short_record_with_a_hole_are_segmented():
    total = np.round(np.cumsum(np.repeat([100, 500], 60) + 10 * noise(120)))
    assert [c.index for c in fdi.segment(total).changes] == pytest.approx([60], abs=2)
    short = np.where(np.arange(24) == 3, np.nan, noise(24) + np.repeat([0, 10], 12))
    assert [c.index for c in fdi.segment(short).changes] == [12]


def test_too_many_changes_are_warned_of():
    with pytest.warns(fdi.FdiWarning, match="room for only"):
        fdi.segment(noise(50), changes=10)


def test_a_segmenter_needs_only_a_curve():
    class Jumps(Segmenter):
        kind = "jumps"

        def curve(self, start, stop):
            return np.abs(np.diff(self.values[start:stop, 0], prepend=np.nan))

    registry = fdi.Registry()
    registry.register(Jumps)
    result = fdi.segment([0, 0, 3, 3, 1, 1], method="jumps", penalty=1, registry=registry)
    assert [(c.index, c.score) for c in result.changes] == [(2, 3), (4, 2)]


def test_the_command(frame, tmp_path):
    data, curve = str(tmp_path / "data.csv"), str(tmp_path / "curve.csv")
    frame.to_csv(data)
    options = ["--method", "ar_glr", "--option", "order=1", "--json", "--curve", curve]
    result = CliRunner().invoke(main, ["segment", data, *options])
    change = json.loads(result.stdout)
    assert (change["index"], change["time"]) == (200, "1970-01-01T00:04:10+00:00")
    assert pd.read_csv(curve)["score"].max() == pytest.approx(change["score"])
    for bad in (["--curve", data], ["--method", "ar_glr", "--option", "order"]):
        assert CliRunner().invoke(main, ["segment", data, *bad]).exit_code == 2
