"""The released code, unpacked once for all the tests here."""

import pytest

from tests.promises.released import ReleaseMissing, unpack


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    try:
        return unpack(tmp_path_factory.mktemp("release"))
    except ReleaseMissing as reason:
        pytest.skip(str(reason))
