import contextlib

import pytest

from bs_server.workers.choice import workers_of
from bs_server.workers.settings import WorkerSettings
from tests.station.workers.cluster import Cluster
from tests.station.workers.pools import UNRULY
from tests.support import PATIENCE_S, Processes


@pytest.fixture(scope="module")
def shared_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unruly")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("UNRULY", str(folder))
        yield folder


@pytest.fixture
def folder(shared_folder):
    for file in shared_folder.iterdir():
        file.unlink()
    return shared_folder


@pytest.fixture(scope="module")
def shared_cluster(shared_folder, tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("dask")) as processes:
        yield Cluster(processes, workers=2)


@pytest.fixture(params=["local", pytest.param("dask", marks=pytest.mark.slow)])
def address(request):
    return request.getfixturevalue("shared_cluster").address if request.param == "dask" else None


@pytest.fixture
def offered():
    """The handlers that the pool tells its station of."""
    return {}


@pytest.fixture
async def make(folder, offered):
    async with contextlib.AsyncExitStack() as stack:

        def make(address, servers=1, timeout_s=PATIENCE_S, module=UNRULY, **more):
            terms = {"handlers": module, "dask": address, "handler_timeout": timeout_s}
            settings = WorkerSettings(**terms | {"spare_workers": 0} | more)
            pool = workers_of(settings, servers, offered)
            stack.push_async_callback(pool.stop)
            return pool

        yield make


@pytest.fixture
def started(make):
    async def started(*arguments, **options):
        await (pool := make(*arguments, **options)).start()
        return pool

    return started
