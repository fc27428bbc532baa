"""Reading a file's content as a table of tasks, or as a radio log."""

import pytest

from whittle_common.model.scenario import Scenario
from whittle_common.readers.radio import read_radio
from whittle_common.readers.tasks import read_tasks


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")

    def saved(content, name="input"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return saved


@pytest.fixture(scope="session")
def tasks_in(saved):
    """Each task as its arrival, its last slot and its subtasks."""

    def tasks_in(content, **flags):
        tasks = read_tasks(Scenario(tasks=saved(content), **flags))
        return list(zip(tasks.arrival, tasks.deadline, tasks.subtasks, strict=True))

    return tasks_in


@pytest.fixture(scope="session")
def link_in(saved):
    """A log's quantity, and its value in each slot."""

    def link_in(content, **flags):
        [log] = read_radio(Scenario(channel=saved(content), **flags))
        return log.quantity, pytest.approx(log.values.tolist())

    return link_in
