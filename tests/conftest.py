import os

import pytest
from hypothesis import HealthCheck, Phase, settings

# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a whole run takes minutes
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--services", action="store_true", help="run the tests marked services too")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--services"):
        reason = "slow, or needs a broker, a server, Spark or a browser: python3 dev.py services"
        for item in items:
            if item.get_closest_marker("services"):
                item.add_marker(pytest.mark.skip(reason=reason))
