"""All that each release offered is still there. Additions pass; removals and changes fail."""

import pytest

from harness.released import COMMITS, LATEST, ReleaseMissing, unpack
from tests.promises import surface
from tests.promises.records import assert_kept, breaches, recorded, stored
from tests.support import Processes, execute


def required(entries):
    return {
        name for name, facts in entries.items() if isinstance(facts, dict) and facts.get("required")
    }


@pytest.mark.parametrize(("version", "part"), recorded(surface.OF_THE_CODE))
def test_released_names_calls_and_command_lines_are_still_accepted(version, part):
    released, present = stored(version, part), surface.OF_THE_CODE[part]()
    # A function or a command that is new may require what it likes.
    demands = [name for name in required(present) - required(released) if owner(name) in released]
    assert demands == []
    for facts in released.values():
        if isinstance(facts, dict):
            facts.pop("required", None)
    assert_kept(released, present)


def owner(name):
    """The function of an argument, the class of a method, or the command of a flag."""
    return name[: max(map(name.rfind, "(. "))]


@pytest.mark.parametrize("program", surface.PROGRAMS)
def test_each_command_starts_by_its_name_and_as_a_module(program):
    for command in ([program], ["python", "-m", program.replace("-", "_")]):
        done = execute(*command, "--version")
        assert (done.returncode, "version" in done.stdout) == (0, True), done.stderr


@pytest.mark.parametrize("command", stored(LATEST, "json"))
@pytest.mark.slow
def test_json_output_keeps_its_keys(processes, tmp_path, command):
    present = surface.json_keys(processes, tmp_path, command)
    for version in COMMITS:
        assert_kept(stored(version, "json").get(command, {}), present)


def test_released_settings_files_run_the_same_cell(processes):
    assert_kept(stored(LATEST, "configured"), surface.configured_cell(processes))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("server")) as processes:
        yield surface.busy_server(processes)


@pytest.mark.parametrize(("version", "part"), recorded(surface.OF_A_SERVER))
def test_a_running_server_offers_what_the_released_one_did(server, version, part):
    assert_kept(stored(version, part), surface.OF_A_SERVER[part](server))


def test_a_checkout_without_the_history_is_told_what_to_do(tmp_path):
    with pytest.raises(ReleaseMissing, match=r"0\.2\.0 cannot be tested.*git fetch --unshallow"):
        unpack("0.2.0", tmp_path, repository=tmp_path)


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
