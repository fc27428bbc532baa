"""Every benchmark, each beside its baseline in the same run. Name some to run only those.

make bench ARGS="connections simulator"
"""

import os
import sys

from benchmarks import (
    deadlines,
    fairness,
    live,
    offload,
    overload,
    paper_sizes,
    reading,
    recovery,
    simulated,
    start_up,
)

BENCHMARKS = {
    "connections": live.connections,
    "simulator": simulated.against_numpy,
    "simpy": simulated.against_simpy,
    "policies": simulated.policies_and_learners,
    "seeds": paper_sizes.seeds,
    "small": paper_sizes.small_runs,
    "reproduce": paper_sizes.reproduce,
    "city": simulated.city,
    "million": simulated.million,
    "reading": reading.reading,
    "start-up": start_up.start_up,
    "deadlines": deadlines.on_an_idle_machine,
    "deadlines-busy": deadlines.on_a_busy_machine,
    "offload": offload.costs,
    "overload": overload.overload,
    "recovery": recovery.recovery,
    "liars": fairness.liars,
}

if __name__ == "__main__":
    # An installed package has its bytecode, and the baselines get the same one BLAS thread.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "GRPC_VERBOSITY": "NONE"}
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n{name}")
        for line in BENCHMARKS[name]():
            print(f"  {line}", flush=True)
