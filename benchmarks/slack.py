"""How much of a policy's gap to the hindsight bound is the bound's own, on small slices of traces.

python -m benchmarks.slack DATA, where DATA holds the traces of docs/inputs.md
"""

import sys
from pathlib import Path

import numpy as np

from whittle_common.readers.loading import load_world
from whittle_edge import Scenario, simulate
from whittle_edge.bounds.exact import optimum
from whittle_edge.bounds.hindsight import hindsight_bound
from whittle_edge.bounds.market import Objective
from whittle_edge.bounds.windows import Windows

SEEDS = 5


def slices(data):
    yield (
        "Azure",
        Scenario(
            tasks=data / "azure" / "AzureLLMInferenceTrace_code.csv",
            map="arrival=TIMESTAMP,subtasks=ContextTokens",
            users=20,
            servers=4,
            slot_seconds=1,
            duration=5,
            subtask_size=256,
            slots=250,
        ),
    )
    yield (
        "Topo4MEC",
        Scenario(
            tasks=data / "topo4mec" / "milan.csv",
            map="user=SrcName,arrival=GenerationTime,duration=DDL,subtasks=TaskSize",
            servers=2,
            slot_seconds=6,
            subtask_size=24,
            slots=25,
        ),
    )


def figures(scenario):
    """Rows for completion and reward: the policy's, the optimum's two ends, and the bound."""
    world = load_world(scenario)
    bound, windows = hindsight_bound(world), Windows.of(world)
    completed = np.add(optimum(windows, Objective.misses()), bound.tasks[0])
    reward = optimum(windows, Objective.reward(world))
    return [
        [simulate(scenario, policy="finish").summary["completed"], *completed, *bound.completed],
        [simulate(scenario, policy="priced").summary["reward"], *reward, *bound.reward],
    ]


if __name__ == "__main__":
    for name, scenario in slices(Path(sys.argv[1])):
        means = np.mean([figures(scenario.replace(seed=seed)) for seed in range(SEEDS)], axis=0)
        for figure, row in zip(("completed", "reward"), means, strict=True):
            line = "{}, {}: policy {:.1f}, optimum {:.1f} to {:.1f}, bound {:.1f}"
            print(line.format(name, figure, *row), flush=True)
