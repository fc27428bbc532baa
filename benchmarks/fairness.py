"""What a user that always bids the maximum takes from the rest, with and without --max-share."""

LIAR, USERS, SERVERS, SEEDS = "user-0", 10, 3, range(100)


def lying(tasks):
    from whittle_common.policies.builtin import whittle_index

    bids = whittle_index(tasks)
    bids[tasks.names.index(LIAR)] = 1e300
    return bids


def shares(policy, max_share):
    """The liar's share of slots and of its tasks completed, and the others' tasks completed."""
    import numpy as np

    from whittle_edge import simulate

    figures = []
    for seed in SEEDS:
        result = simulate(
            users=USERS, servers=SERVERS, seed=seed, policy=policy, max_share=max_share
        )
        liar, left = result.tasks["user"] == LIAR, result.tasks["unfinished"]
        ended, done = np.not_equal(left, None), left == 0
        granted = np.sum(result.grants["user"] == LIAR) / result.summary["slots"]
        figures.append((granted, done[liar & ended].mean(), done[~liar & ended].mean()))
    return np.mean(figures, axis=0)


def liars():
    for max_share in (1, 0.5, 0.3):
        for label, policy in (("honest", "whittle"), ("lying", f"{__file__}:lying")):
            granted, own, others = shares(policy, max_share)
            yield (
                f"max-share {max_share}, {label}: granted in {granted:.1%} of slots, "
                f"completes {own:.1%}; the others complete {others:.1%}"
            )


BENCHMARKS = {"liars": liars}
