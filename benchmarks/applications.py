"""What an application needs beyond one model: stages, weights and several stations."""

from benchmarks.contestants import ours
from benchmarks.serving import TIMING
from whittle_edge.sizing.planning import play
from whittle_edge.sizing.workload import Workload

CAMERAS = {"name": "camera", "count": 20, "per_second": 4, "deadline_ms": 250}
WAYS = {"loadtest": ours, "plan": play}
SETTLING_S = 3


def stages():
    """Detecting takes 30 ms and classifying four crops 20 ms more, at twice the capacity."""
    fused = CAMERAS | {"call_ms": [0, 50]}
    staged = CAMERAS | {"call_ms": [0, 30], "then": [{"call_ms": [0, 5], "burst": 4}]}
    for name, way in WAYS.items():
        one, two = (
            way(Workload(servers=2, devices=[kind], **TIMING)).figures()["on_time_ratio"]
            for kind in (fused, staged)
        )
        yield f"{name}: fused {one:.1%} on time, two stages {two:.1%}, {two / one:.0%} of fused"


def weights():
    """The cameras alone are 1.1 times the capacity."""
    camera_s, robot_s, servers = 0.0275, 0.1, 2
    cameras = CAMERAS | {"call_ms": [0, 1000 * camera_s]}
    robot = {"name": "robot", "per_second": 4, "deadline_ms": 250, "call_ms": [0, 1000 * robot_s]}
    site = Workload(servers=servers, devices=[cameras, robot], **TIMING)
    rest = (servers - 4 * robot_s) / (4 * cameras["count"] * camera_s)
    yield f"with the robot served, the rest of the edge takes {rest:.1%} of the cameras' frames"
    for name, way in WAYS.items():
        for given in (None, "robot-*=20"):
            kinds = way(site.replace(weights=given)).figures()["kinds"]
            shares = ", ".join(f"{kind['name']} {kind['on_time_ratio']:.1%}" for kind in kinds)
            yield f"{name}, weights {given}: {shares}"


def spread():
    """The load is 1.6 times what the first station takes. Offers count from the very first."""
    site = Workload(devices=[CAMERAS | {"call_ms": [0, 40]}], **TIMING | {"warm_up_s": 0})
    site = site.replace(seconds=site.seconds + SETTLING_S)
    for servers, spreads in (
        ([2, 3], False),
        ([2, 3], True),
        ([2, 1, 2], True),
        ([2, 1, 3, 1], True),
    ):
        for name, way in WAYS.items():
            run = way(site.replace(servers=servers, spread=spreads))
            settled = [end.cause is None for offer, end in run.endings if offer.at_s >= SETTLING_S]
            by_second = run.figures()["on_time_by_second"][: SETTLING_S + 1]
            yield (
                f"{name}, servers {servers}, {'spread' if spreads else 'standby'}: "
                f"{sum(settled) / len(settled):.1%} on time after {SETTLING_S} s; in the first "
                f"seconds {', '.join(f'{share:.0%}' for share in by_second)}"
            )


BENCHMARKS = {"stages": stages, "weights": weights, "spread": spread}
