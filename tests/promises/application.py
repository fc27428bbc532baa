"""An application as users wrote it: `application.py ADDRESS STEP...` prints each step done."""

import sys
from pathlib import Path

import numpy as np

from whittle_edge import Agent, HandlerError

PATIENCE_S = 30


def offloads_bytes(agent):
    items = [b"item %d" % number for number in range(60)]
    for _ in range(20):
        outcome = agent.submit_blocking("reverse", items, deadline_s=PATIENCE_S)
        assert outcome.on_time and outcome.results == [item[::-1] for item in items]
        if outcome.offloaded:
            return
    raise AssertionError("nothing was offloaded")


def doubled(agent, arrays):
    items = [{"array": array} for array in arrays]
    outcome = agent.submit_blocking("double", items, deadline_s=PATIENCE_S)
    assert outcome.on_time and list(outcome.sources) == ["edge"] * len(items)
    for array, result in zip(arrays, outcome.results, strict=True):
        np.testing.assert_array_equal(result["twice"], array * 2, strict=True)
    return [result["together"] for result in outcome.results]


def fills_batches(agent):
    arrays = [np.arange(n, n + 6, dtype=np.float32).reshape(2, 3) for n in range(200)]
    assert 1 < max(doubled(agent, arrays)) <= 8


def sends_large_items(agent):
    doubled(agent, [np.arange(side * 1920 * 3).astype(np.uint8) for side in (1080, 4320)])


def streams_frames(agent):
    frames = ({"array": np.full(4, number)} for number in range(12))
    outcomes = agent.map_blocking("double", frames, deadline_s=PATIENCE_S)
    assert [outcome.results[0]["twice"][0] for outcome in outcomes] == list(range(0, 24, 2))


def hears_of_errors(agent):
    try:
        agent.submit_blocking("fail", ["this"], deadline_s=PATIENCE_S)
    except HandlerError as error:
        assert "cannot use this" in str(error) and error.position == 0
    else:
        raise AssertionError("no error came")


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))
    import handlers  # noqa: F401

    with Agent(sys.argv[1], id="camera") as agent:
        for step in sys.argv[2:]:
            globals()[step](agent)
            print(step)
