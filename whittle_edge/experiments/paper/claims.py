"""What the paper's results section says of each figure, in our words, and how we check it."""

from collections.abc import Callable, Iterator
from itertools import pairwise, product

import numpy as np

from whittle_common.base.arrays import Floats
from whittle_edge.experiments.paper import figures
from whittle_edge.experiments.paper.evidence import Evidence
from whittle_edge.experiments.paper.figures import (
    ALPHAS,
    HEURISTICS,
    LEARNING_SHARES,
    SERVER_SHARES,
    USER_FACTORS,
)
from whittle_edge.experiments.paper.verdicts import Check, Claim

PAPER_COMPLETION_PERCENT = {"stlw": 82, "whittle": 80, "lst": 72, "edf": 70, "greedy": 66}
"""At M/N = 0.45 and alpha = 5."""

TABLE_TOLERANCE_POINTS = 3

_POLICIES = ("whittle", *HEURISTICS)
_FEW, _MANY = {"share": LEARNING_SHARES[0]}, {"share": LEARNING_SHARES[-1]}


def _against_users(e: Evidence) -> Iterator[Claim]:
    cells = [{"share": s, "factor": f} for s, f in product((0.3, 0.5), USER_FACTORS)]
    small, large = ({"share": 0.3, "factor": USER_FACTORS[end]} for end in (0, -1))
    yield e.claim(
        "Whittle earns more than EDF, LST and greedy in cells of every size.",
        (e.above("reward", "whittle", rival, **at) for at in cells for rival in HEURISTICS),
    )
    yield e.claim(
        "Whittle comes close to the relaxed bound.",
        (e.close_to("reward", "whittle", "relaxed", **at) for at in cells),
    )
    yield e.claim(
        "At M/N = 0.3, Whittle's reward is positive and grows with the cell.",
        (
            Check(f"whittle, {e.place(**small)}", e.samples("reward", "whittle", **small), "mJ"),
            e.grows("reward", "whittle", small, large),
        ),
    )
    yield e.claim(
        "At M/N = 0.3, the rewards of EDF, LST and greedy shrink as the cell grows.",
        (e.grows("reward", rival, large, small) for rival in HEURISTICS),
    )
    yield e.claim(
        "Every policy earns more at M/N = 0.5 than at 0.3.",
        (e.grows("reward", p, _FEW | {"factor": 1.0}, _MANY | {"factor": 1.0}) for p in _POLICIES),
    )


def _against_servers(e: Evidence) -> Iterator[Claim]:
    def spread(share: float) -> Floats:
        rewards = [e.samples("reward", policy, share=share) for policy in _POLICIES]
        return np.asarray(np.ptp(rewards, axis=0))

    def narrower(share: float) -> list[Check]:
        middle = SERVER_SHARES[2]
        where = f"{e.place(share=middle)} minus {e.place(share=share)}"
        return [Check(f"gap from best to worst: {where}", spread(middle) - spread(share), "mJ")]

    yield e.claim(
        "Whittle earns the most with any number of servers.",
        (e.above("reward", "whittle", r, share=s) for s in SERVER_SHARES for r in HEURISTICS),
    )
    yield e.claim(
        "Every policy gains from more servers.",
        (
            e.grows("reward", policy, {"share": fewer}, {"share": more})
            for policy, (fewer, more) in product(_POLICIES, pairwise(SERVER_SHARES))
        ),
    )
    yield e.claim("The policies differ little when servers are scarce.", narrower(0.25))
    yield e.claim("The policies draw together when servers are plentiful.", narrower(0.45))


def _against_alpha(e: Evidence) -> Iterator[Claim]:
    lines = list(e.experiment.lines)
    low, high = {"alpha": ALPHAS[0]}, {"alpha": ALPHAS[-1]}

    def progress_percent(line: str) -> Floats:
        """How much of its whole gain in completion a line has made by alpha = 2."""
        first, middle, last = (
            e.samples("completion_ratio", line, **at) for at in (low, {"alpha": 2.0}, high)
        )
        return 100 * (middle - first) / (abs(float((last - first).mean())) or 1.0)

    yield e.claim(
        "A larger alpha completes more tasks.",
        (e.grows("completion_ratio", line, low, high) for line in lines),
    )
    yield e.claim(
        "A larger alpha saves less energy.",
        (e.grows("discounted_saving_mj", line, high, low) for line in lines),
    )
    ahead = progress_percent(lines[0]) - progress_percent(lines[1])
    yield e.claim(
        "With more servers, it takes a larger alpha to turn Whittle towards completion.",
        [Check(f"share of the gain made by alpha = 2: {' minus '.join(lines)}", ahead, "points")],
    )


def _energy_focus(e: Evidence) -> Iterator[Claim]:
    saving = "discounted_saving_mj"
    yield e.claim(
        "With a tiny alpha, greedy saves the most energy.",
        (e.above(saving, "greedy", r, share=s) for s in SERVER_SHARES for r in _POLICIES[:-1]),
    )
    yield e.claim(
        "With a tiny alpha, Whittle saves more energy than EDF and LST.",
        (e.above(saving, "whittle", r, share=s) for s in SERVER_SHARES for r in ("edf", "lst")),
    )
    yield e.claim(
        "With a tiny alpha, Whittle saves nearly as much as greedy.",
        (e.close_to(saving, "whittle", "greedy", share=share) for share in SERVER_SHARES),
    )


def _completion_focus(e: Evidence) -> Iterator[Claim]:
    done = "completion_ratio"
    yield e.claim(
        "With alpha = 5, Whittle completes more tasks than EDF, LST and greedy.",
        (e.above(done, "whittle", r, share=s) for s in SERVER_SHARES for r in HEURISTICS),
    )
    yield e.claim(
        "The STLW rule completes more tasks than plain Whittle.",
        (e.above(done, "stlw", "whittle", share=share) for share in SERVER_SHARES),
    )
    yield e.claim(
        "The STLW rule earns more than plain Whittle.",
        (e.above("reward", "stlw", "whittle", share=share) for share in SERVER_SHARES),
    )
    margin = TABLE_TOLERANCE_POINTS
    yield e.claim(
        "At M/N = 0.45, STLW completes 82%, Whittle 80%, LST 72%, EDF 70% and greedy 66%.",
        (
            Check(policy, e.samples(done, policy, share=0.45), "%", told - margin, told + margin)
            for policy, told in PAPER_COMPLETION_PERCENT.items()
        ),
    )


def _gaussian(e: Evidence) -> Iterator[Claim]:
    yield e.claim(
        "With Gaussian savings, the Bayesian learner earns more than MLE.",
        (e.above("reward", "bayes", "mle", share=share) for share in LEARNING_SHARES),
    )
    yield e.claim(
        "The Bayesian learner's estimates are nearer the truth than MLE's.",
        (e.above("saving_rmse_mj", "mle", "bayes", share=share) for share in LEARNING_SHARES),
    )
    yield e.claim(
        "With more servers, both learners lose less against a known saving.",
        (e.grows("reward_lost", learner, _MANY, _FEW) for learner in ("bayes", "mle")),
    )
    bayes, mle = (e.grows("reward", learner, _FEW, _MANY) for learner in ("bayes", "mle"))
    yield e.claim(
        "More servers help the Bayesian learner more than they help MLE.",
        [Check(f"gain of {bayes.quantity}, minus that of mle", bayes.samples - mle.samples, "mJ")],
    )


def _laplace(e: Evidence) -> Iterator[Claim]:
    def added_loss(share: float) -> Check:
        own, conjugate = (
            e.samples("reward_lost", "bayes", share=share, savings=savings)
            for savings in ("laplace", "gaussian")
        )
        quantity = f"loss of bayes: Laplace minus Gaussian, {e.place(share=share)}"
        return e.positive(quantity, "reward_lost", own - conjugate)

    yield e.claim(
        "With Laplace savings, prior swapping earns more than the Bayesian learner and MLE.",
        (e.above("reward", "psbl", r, share=s) for s in LEARNING_SHARES for r in ("bayes", "mle")),
    )
    yield e.claim(
        "With Laplace savings, both Bayesian learners lose less as servers are added.",
        (e.grows("reward_lost", learner, _MANY, _FEW) for learner in ("bayes", "psbl")),
    )
    if e.data.covers(figures.GAUSSIAN):
        yield e.claim(
            "The Bayesian learner loses more when its Gaussian prior is the wrong one.",
            map(added_loss, LEARNING_SHARES),
        )


_CLAIMS: dict[str, Callable[[Evidence], Iterator[Claim]]] = {
    figures.AGAINST_USERS.name: _against_users,
    figures.AGAINST_SERVERS.name: _against_servers,
    figures.AGAINST_ALPHA.name: _against_alpha,
    figures.ENERGY_FOCUS.name: _energy_focus,
    figures.COMPLETION_FOCUS.name: _completion_focus,
    figures.GAUSSIAN.name: _gaussian,
    figures.LAPLACE.name: _laplace,
}


def claims_about(evidence: Evidence) -> Iterator[Claim]:
    """Each asks for its samples only after the one before it has been yielded."""
    return _CLAIMS[evidence.experiment.name](evidence)
