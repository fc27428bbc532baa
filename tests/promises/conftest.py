"""The released code, unpacked once for all the tests here."""

import functools

import pytest

from harness.released import COMMITS, ReleaseMissing, unpack


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """Gives the code of a version. Without the history a test fails, and says what to do."""

    @functools.cache
    def unpacked(version):
        try:
            return unpack(version, tmp_path_factory.mktemp("release"))
        except ReleaseMissing as missing:
            reason = str(missing)
        pytest.fail(reason, pytrace=False)

    return unpacked


@pytest.fixture(params=COMMITS)
def release(request, releases):
    return releases(request.param)
