"""All that the release offered is still there. Additions pass; removals and changes fail."""

import pytest

from tests.promises import surface
from tests.promises.records import assert_kept, breaches, stored
from tests.support import Processes, execute


def required(entries):
    return {name for name, facts in entries.items() if facts.get("required")}


@pytest.mark.parametrize("part", ["exports", "flags"])
def test_released_calls_and_command_lines_are_still_accepted(part):
    released, present = stored(part), surface.OF_THE_CODE[part]()
    # A function or a command that is new may require what it likes.
    demands = [name for name in required(present) - required(released) if owner(name) in released]
    assert demands == []
    for facts in released.values():
        facts.pop("required", None)
    assert_kept(released, present)


def owner(name):
    """The function of an argument, the class of a method, or the command of a flag."""
    return name[: max(map(name.rfind, "(. "))]


def test_the_compose_services_are_still_there():
    assert_kept(stored("compose"), surface.compose_services())


@pytest.mark.parametrize("program", surface.PROGRAMS)
def test_each_command_starts_by_its_name_and_as_a_module(program):
    for command in ([program], ["python", "-m", program.replace("-", "_")]):
        done = execute(*command, "--version")
        assert (done.returncode, "version" in done.stdout) == (0, True), done.stderr


@pytest.mark.parametrize("command", stored("json"))
@pytest.mark.slow
def test_json_output_keeps_its_keys(processes, tmp_path, command):
    assert_kept(stored("json")[command], surface.json_keys(processes, tmp_path, command))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("server")) as processes:
        yield surface.busy_server(processes)


@pytest.mark.parametrize("part", surface.OF_A_SERVER)
def test_a_running_server_offers_what_the_released_one_did(server, part):
    assert_kept(stored(part), surface.OF_A_SERVER[part](server))


@pytest.mark.parametrize(
    ("present", "kept"),
    [
        ({"rows": [{"count": 1, "mean": 2.0, "new": 0}], "new": 0}, True),
        ({"rows": [{"count": 1, "mean": 2.0 + 1e-12}]}, True),
        ({"rows": [{"count": 1, "mean": 2.0 + 1e-8}]}, False),
        ({"rows": [{"count": 2, "mean": 2.0}]}, False),
        ({"rows": [{"count": 1.0, "mean": 2.0}]}, False),
        ({"rows": [{"count": 1}]}, False),
        ({"rows": []}, False),
        ({}, False),
    ],
)
def test_only_additions_and_rounding_count_as_keeping_a_promise(present, kept):
    assert any(breaches({"rows": [{"count": 1, "mean": 2.0}]}, present)) != kept
