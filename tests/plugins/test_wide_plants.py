"""Wide plants take other paths through the numerics, so every plugin meets one, with gaps."""

import numpy as np
import pytest

from tests.benchmarks.costs import Trial, cases, tenfold


@pytest.mark.services
@pytest.mark.parametrize("case", [case for case in cases() if not case.is_held], ids=str)
def test_gaps_and_an_outage_give_the_same_statistics_however_the_stream_is_cut(case):
    trial = Trial(case, tenfold("signals"))
    detector, data = trial.detector, trial.data(1000, missing=0.002)
    data[400:450] = np.nan
    detector.reset()
    whole = detector.run(data).trace["m.statistic"].to_numpy()
    detector.reset()
    parts = [detector.run(part).trace["m.statistic"] for part in np.split(data, [400, 420, 451])]
    assert np.isfinite(whole[600:]).any()
    np.testing.assert_allclose(np.concatenate(parts), whole, rtol=1e-6, atol=1e-8)
