import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import fdi
from tests.plants import QUICK, fit, run, with_bias
from tests.support import noise
from tests.watching import events_in, watch, written


def pump(rows, seed):
    """The head is a product of two inputs, which no sum of curves can follow."""
    load, valve = np.random.default_rng(seed).uniform(-1, 1, (2, rows))
    head = 10 * load * valve + 0.1 * noise(rows, seed=seed)
    times = pd.date_range("2024-01-01", periods=rows, freq="s", name="time")
    return pd.DataFrame({"load": load, "valve": valve, "head": head}, times)


def fitted_with(estimator):
    monitor = {
        "name": "m",
        "residual": {"kind": "regressor", "estimator": estimator},
        "decision": {"kind": "level_shift", "threshold": "learned_limits"},
        "diagnosis": "contribution",
    }
    return fit(pump(2000, 0), QUICK | {"monitors": [monitor]}, inputs=["load", "valve"])


def test_a_regressor_is_scaled_on_held_out_rows_saved_run_and_watched(tmp_path):
    fitted_with(KNeighborsRegressor(1)).save(tmp_path / "pump.toml")
    detector, data = fdi.load(tmp_path / "pump.toml"), with_bias(pump(900, 1), 600, head=2)
    result = run(detector, data, residuals=True, expected=True)
    # A nearest neighbour has no error on its own rows.
    assert result.trace["m.residual.head"][:600].std() == pytest.approx(1, abs=0.25)
    assert np.mean(data["head"][600:] - result.trace["head.expected"][600:]) == pytest.approx(
        2, abs=0.1
    )
    assert 600 <= result.alarms[0].index < 620
    assert result.diagnoses[0].candidates[0].fault == "head"
    data.to_csv(tmp_path / "data.csv")
    watch(tmp_path, tmp_path / "pump.toml").run()
    assert [e["index"] for e in events_in(written(tmp_path))] == [e.index for e in result.events]


def test_the_estimator_may_be_a_file(tmp_path):
    skops.io.dump(LinearRegression(), tmp_path / "linear.skops")
    assert fitted_with(str(tmp_path / "linear.skops")).config.monitors[0].residual.fitted


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (make_pipeline(FunctionTransformer(print), LinearRegression()), "holds builtins.print"),
        ("absent.skops", "cannot read absent.skops"),
        ("skops:AAAA", "no estimator that skops can read"),
        (3.0, "needs the methods"),
    ],
)
def test_what_is_refused(estimator, message):
    with pytest.raises(fdi.ConfigError, match=f"estimator: .*{message}"):
        fitted_with(estimator)
