import os

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import dataset

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def quiet_numpy():
    """The inner layers expect their callers to have silenced floating-point warnings."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture(scope="session")
def bio():
    return dataset("biochemists")


@pytest.fixture(scope="session")
def epilepsy():
    return dataset("epilepsy")


def pytest_sessionfinish(session):
    """With LGNB_SM_NO_SKIPS set, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("LGNB_SM_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


collect_ignore = ["reference"]  # its scripts need other packages, and are not tests
