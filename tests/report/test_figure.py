import sys

import numpy as np
import pytest
from matplotlib import pyplot

import fdi
from tests.report import plants

pyplot.switch_backend("agg")


def test_the_plot_has_the_signals_and_the_statistic_with_names_as_text():
    result = plants.result(plants.ODD_NAMES, "Europe/Berlin")
    figure = result.plot()
    figure.canvas.draw()  # fails if $\nope$ is taken for mathematics
    pyplot.close(figure)
    titles = [axes.get_title("left") for axes in figure.axes]
    assert titles == [*plants.ODD_NAMES[:2], "a\\x1b[31m", "monitor m"]
    np.testing.assert_array_equal(figure.axes[3].lines[0].get_ydata(), result.trace["m.statistic"])


def test_errors_name_the_cause(monkeypatch):
    with pytest.raises(fdi.FdiError, match="no signal 'c'"):
        plants.result().plot(["c"])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(fdi.FdiError, match="`plot` extra"):
        plants.result().plot()
