"""Fixtures for every test."""

import logging
import os
import shutil

import pytest
from hypothesis import settings

from tests.support import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The commands and the tests' own gRPC calls should not heed the settings of whoever runs them.
for name in [name for name in os.environ if name.startswith("WHITTLE_EDGE_")]:
    del os.environ[name]
# Hundreds of processes start here, and each would compile the package anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def default_log_levels():
    """A command that an earlier test ran in this process has set its own."""
    logging.disable(logging.NOTSET)
    logging.getLogger("whittle_edge").setLevel(logging.NOTSET)


@pytest.fixture
def processes(tmp_path):
    """Starts real servers and agents, and ends them after the test."""
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def browser():
    """Real Chromium, which can reach nothing but loopback."""
    from selenium import webdriver

    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in (
        "--headless=new",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1280,900",
    ):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser
