"""Random scenarios give the latest release's results to the last bit."""

import json
from pathlib import Path

import pytest

from harness.released import LATEST, PRESENT
from tests.promises.random_scenarios import scenario
from tests.promises.records import breaches
from tests.support import write

QUICK = range(38)
SLOW = [range(first, first + 100) for first in (100, 200, 300)]


@pytest.mark.parametrize(
    "numbers",
    [QUICK, *(pytest.param(numbers, marks=pytest.mark.slow) for numbers in SLOW)],
    ids=lambda numbers: f"{numbers[0]}-{numbers[-1]}",
)
def test_random_scenarios_give_the_released_results_to_the_bit(releases, tmp_path, numbers):
    cases = {
        f"{kind} {number}": (kind, scenario(number, tmp_path))
        for number in numbers
        for kind in ("simulate", "compare")[: 1 + (number % 6 == 5)]
    }
    script = (Path(__file__).with_name("outcomes.py"), write(tmp_path / "cases", json.dumps(cases)))
    released, present = (json.loads(code.run(*script)) for code in (releases(LATEST), PRESENT))
    assert {name: found for name, found in released.items() if "refused" in found} == {}
    assert sum("crashed" in found for found in released.values()) <= len(cases) // 50

    reports = []
    for name, (kind, settings) in cases.items():
        # Where the release itself crashed, any result will do.
        expected = {} if "crashed" in released[name] else released[name]
        faults = [present[name][key] for key in ("refused", "crashed") if key in present[name]]
        if lines := faults or list(breaches(expected, present[name], error=0))[:4]:
            reports.append("\n    ".join([f"{name}: {kind}(**{settings})", *lines]))
    if reports:
        pytest.fail("\n".join([f"{len(reports)} of {len(cases)} differ", *reports[:8]]), False)


def test_the_quick_scenarios_use_every_released_setting(releases, tmp_path):
    code = "import whittle_edge; print(*vars(whittle_edge.Scenario()))"
    used = {name for number in QUICK for name in scenario(number, tmp_path)}
    assert set(releases(LATEST).run("-c", code).split()) == used
