"""`simulate` as a whole process, start-up included."""

from benchmarks.timing import cost_of, costs_of

LARGE = 100_000


def simulate(users, *flags, slots=200):
    return ("whittle-edge", "simulate", "--json", "--users", users, "--slots", slots, *flags)


def against(label, script, users):
    baseline, ours = costs_of(("python", script, users, 200), simulate(users))
    yield f"{label}, {users:,} users, 200 slots: {baseline.seconds:.2f} s"
    yield f"simulate: {ours.seconds:.2f} s, {baseline.seconds / ours.seconds:.1f} x its rate"


def against_numpy():
    return against("NumPy loop", "harness/numpy_baseline.py", LARGE)


def against_simpy():
    return against("SimPy", "benchmarks/simpy_baseline.py", 10_000)


def policies_and_learners():
    variants = [
        ("--policy", name) for name in ("whittle", "stlw", "stlw-feasible", "finish", "priced")
    ]
    variants += [("--learner", name) for name in ("mle", "bayes", "bayes-mean", "psbl", "tracking")]
    costs = costs_of(*(simulate(LARGE, *flags) for flags in variants))
    for (_, name), cost in zip(variants, costs, strict=True):
        yield f"{name}: {cost.seconds:.2f} s, {cost.seconds / costs[0].seconds:.1f} x the time"


def million():
    large, huge = costs_of(simulate(LARGE), simulate(10 * LARGE))
    longer = cost_of(*simulate(10 * LARGE, slots=600))
    yield f"100,000 users: {large.seconds:.2f} s, {large.peak_mb:.0f} MB"
    yield f"1,000,000 users: {huge.seconds:.2f} s, {huge.seconds / large.seconds:.1f} x the time"
    yield f"peak memory: {huge.peak_mb:.0f} MB over 200 slots, {longer.peak_mb:.0f} MB over 600"


def city(users=LARGE, sites=1000):
    moving = simulate(users, "--hex-sites", sites, "--movement", "waypoint")
    rules = ("nearest", "hysteresis", "priced")
    still, *costs = costs_of(simulate(users), *((*moving, "--handover", rule) for rule in rules))
    yield f"one still cell of {users:,} users: {still.seconds:.2f} s, {still.peak_mb:.0f} MB"
    for rule, cost in zip(rules, costs, strict=True):
        times = f"{cost.seconds:.2f} s, {cost.seconds / still.seconds:.1f} x the time"
        yield f"moving among {sites:,} sites, {rule}: {times}, {cost.peak_mb:.0f} MB"


BENCHMARKS = {
    "simulator": against_numpy,
    "simpy": against_simpy,
    "policies": policies_and_learners,
    "city": city,
    "million": million,
}
