"""A real server for the tests of the application's API."""

import itertools

import pytest

from tests.agent.application import models
from tests.support import ROOT, Processes
from whittle_edge import Agent

_numbers = itertools.count()


@pytest.fixture(scope="session")
def edge(tmp_path_factory):
    models.IS_DEVICE = True
    with Processes(tmp_path_factory.mktemp("edge")) as processes:
        yield processes.server("--handlers", models.__name__, "--servers", 2, cwd=ROOT)
    models.let_go.set()


@pytest.fixture
async def agent(edge):
    async with Agent(edge.address, id=f"phone-{next(_numbers)}") as agent:
        yield agent
