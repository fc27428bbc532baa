"""How well real work is scheduled, on virtual time: the real cores, and no timing."""

import itertools

import pytest

from harness.jobs import Job, bound, bursts, frames
from tests.agent.application.faulty_cell import ANYWHERE, EDGE_ONLY, SMALLER, Cell, items

# The bids were tuned on seeds 0 and 1, with devices 5 to 11 times slower than the edge.
OTHER_DEVICES = {"slowdown": (4, 14), "edge_s": 0.004}


def on_time(records):
    return sum(record["outcome"].on_time for record in records)


def acquainted(cell, local_s, edge_s, size_bytes=0, handler=ANYWHERE, **link):
    """An agent that has timed such items on both sides, by second 100."""
    agent = cell.agent(**link)
    agent.submit(1, items(30, local_s, edge_s, size_bytes), 90, handler)
    cell.clock.run(100)
    cell.local_s = cell.edge_s = 0
    cell.seen.clear()
    return agent


def test_the_bound_counts_a_part_of_a_job_in_proportion():
    # Two servers for a second, and jobs that need 0, 0.5, 1 and 2 s of them.
    jobs = [Job(0, 0, 1, 2 + extra, 0.5, 0.25) for extra in (0, 2, 4, 8)]
    assert bound(jobs) == pytest.approx(3 + 0.5 / 2)


def test_bursts_within_the_edges_means_are_on_time():
    jobs = bursts(20, 0.7, 10, **OTHER_DEVICES)
    assert Cell(20).play(jobs) >= 0.95 * len(jobs)


def test_overload_costs_little_more_than_it_must():
    jobs = bursts(21, 1.5, 8, **OTHER_DEVICES)
    assert 0.8 * bound(jobs) <= Cell(21).play(jobs) <= bound(jobs) < 0.95 * len(jobs)


def test_frames_that_only_the_edge_can_finish_are_on_time_and_spare_the_device():
    jobs, cell = frames(22, 12), Cell(22)
    assert cell.play(jobs) >= 0.98 * len(jobs)
    assert cell.local_s < 0.1 * 12 * len(cell.agents)


@pytest.mark.parametrize("policy", ["whittle", "priced", "edf", "lst"])
def test_other_policies_bid_for_real_work_too(policy):
    jobs = bursts(23, 0.3, 5)
    assert Cell(23, policy=policy, alpha=2000).play(jobs) >= 0.8 * len(jobs)


@pytest.mark.parametrize("policy", ["whittle", "priced"])
@pytest.mark.parametrize(("alpha", "sends"), [(1, False), (10_000, True)])
def test_the_papers_policies_weigh_a_deadline_against_energy(policy, alpha, sends):
    cell = Cell(policy=policy, alpha=alpha)
    agent = cell.agent()
    agent.device.accounts.observe(-200)
    record = agent.submit(1, items(40, 0.04, 0.005), 1)
    cell.clock.run(3)
    assert (record["outcome"].offloaded > 0) == sends


def test_many_submissions_of_one_item_fare_as_one_of_many():
    def finished(size):
        cell = Cell()
        agent = acquainted(cell, 0.04, 0.005)
        records = [agent.submit(101, items(size, 0.04, 0.005), 1.1) for _ in range(400 // size)]
        cell.clock.run(103)
        assert on_time(records) == len(records)
        return max(record["took_s"] for record in records), cell.seen["calls"]

    (whole_s, whole_calls), (singly_s, singly_calls) = finished(400), finished(1)
    assert singly_s < 1.03 * whole_s
    assert singly_calls < 1.1 * whole_calls


def test_the_urgent_goes_before_the_lax():
    cell = Cell()
    agent = acquainted(cell, 0.04, 0.005)
    lax = agent.submit(101, items(2000, 0.04, 0.005), 60)
    urgent = agent.submit(101.5, items(100, 0.04, 0.005), 0.35)
    cell.clock.run(110)
    assert on_time([lax, urgent]) == 2


def test_what_cannot_finish_waits_for_what_can_and_then_gets_what_is_left():
    cell = Cell()
    agent = acquainted(cell, 0.04, 0.005)
    hopeless = agent.submit(101, items(5000, 0.04, 0.005), 1)
    possible = agent.submit(101, items(330, 0.04, 0.005), 1.01)
    cell.clock.run(103)
    assert possible["outcome"].on_time
    assert 0 < hopeless["outcome"].offloaded < 100
    assert hopeless["took_s"] == pytest.approx(1, abs=1e-3)


def test_a_device_in_need_takes_the_servers_from_one_that_only_saves_energy():
    cell = Cell()
    thrifty, needy = cell.agent(), cell.agent()
    lax = thrifty.submit(1, items(3000, 0.04, 0.005), 600)
    urgent = needy.submit(2, items(350, 0.04, 0.005), 1)
    cell.clock.run(20)
    assert on_time([lax, urgent]) == 2
    assert lax["outcome"].offloaded > 2500


def test_thousands_of_open_submissions_each_end_at_their_deadline_and_few_are_looked_at():
    cell = Cell()
    agent = acquainted(cell, 0.04, 0.005)
    records = [agent.submit(101, items(1, 0.04, 0.005), 0.5 + n % 5 / 10) for n in range(3000)]
    cell.clock.run(101.001)
    spans = list(agent.device.backlog.spans())
    assert len(spans) < 40
    assert list(itertools.chain(*spans)) == list(range(3000))
    cell.clock.run(103)
    assert all(record["took_s"] < record["deadline_s"] + 1e-3 for record in records)
    # Two servers and the device, for 0.9 s.
    assert on_time(records) > 0.85 * (2 * 0.9 / 0.005 + 0.9 / 0.04)


def test_one_item_goes_to_an_idle_edge_in_one_round_trip_and_only_there():
    cell = Cell()
    agent = acquainted(cell, 0.04, 0.005)
    record = agent.submit(101, items(1, 0.04, 0.005), 60)
    cell.clock.run(102)
    assert record["outcome"].sources == ["edge"]
    assert record["took_s"] < 0.005 + 2 * agent.latency_s + 0.002
    assert cell.local_s == 0


def test_an_idle_device_says_nothing_and_sets_no_timer():
    cell = Cell()
    agent = acquainted(cell, 0.04, 0.005)
    cell.clock.run(200)
    assert (cell.seen, agent.device.due) == ({}, float("inf"))


@pytest.mark.parametrize(
    ("size_bytes", "bps", "local_s", "share"),
    [(400_000, 20e6, 0.5, 0.7), (1_200_000, 2e6, 10, 0.6), (400_000, 1e6, 0.05, 0)],
)
def test_a_slow_link_carries_what_it_can_deliver_sooner(size_bytes, bps, local_s, share):
    cell = Cell()
    agent = acquainted(cell, local_s, 0.01, size_bytes, bps=bps)
    record = agent.submit(200, items(30, local_s, 0.01, size_bytes), 1000)
    cell.clock.run(400)
    # The link and the device work side by side.
    best_s = 30 / (1 / local_s + bps / (8 * size_bytes))
    assert record["took_s"] < 1.1 * best_s + local_s
    assert record["outcome"].offloaded >= share * 30
    assert not cell.seen["streams lost"]


def test_a_smaller_model_answers_only_what_the_edge_would_be_late_with():
    cell = Cell()
    agent = acquainted(cell, 0.01, 0.02, handler=SMALLER)
    easy = agent.submit(101, items(20, 0.01, 0.02), 5, SMALLER)
    hard = agent.submit(110, items(150, 0.01, 0.02), 1, SMALLER)
    cell.clock.run(112)
    assert set(easy["outcome"].sources) == {"edge"}
    assert hard["outcome"].on_time
    assert set(hard["outcome"].sources) == {"edge", "device"}


def test_a_handler_that_the_device_lacks_never_runs_there():
    cell = Cell()
    agent = cell.agent()
    record = agent.submit(1, items(50, 0.001, 0.02), 5, EDGE_ONLY)
    cell.clock.run(7)
    assert (record["outcome"].offloaded, cell.local_s) == (50, 0)


def test_an_edge_that_was_slow_once_is_tried_again():
    cell = Cell()
    agent = acquainted(cell, 0.3, 0.5)
    records = [agent.submit(101 + n / 4, items(1, 0.3, 0.03), 0.15) for n in range(100)]
    cell.clock.run(130)
    assert on_time(records[-20:]) == 20


def test_the_share_cap_holds_for_standing_bids():
    cell = Cell(max_share=0.25, servers=1)
    record = cell.agent().submit(1, items(5000, 1, 0.02), 40, EDGE_ONLY)
    cell.clock.run(42)
    assert 0.1 * 2000 < record["outcome"].offloaded < 0.35 * 2000


def test_a_small_item_does_not_wait_for_a_large_one_that_has_long_arrived():
    cell = Cell()
    agent = cell.agent()
    large = agent.submit(1, items(1, 1, 0.1, 25_000_000), 10, EDGE_ONLY)
    small = agent.submit(1.5, items(1, 1, 0.001), 0.05, EDGE_ONLY)
    cell.clock.run(12)
    assert large["took_s"] < 0.5 and small["took_s"] < 0.005


@pytest.mark.parametrize("who", ["station", "devices", "devices as they join"])
def test_a_second_after_a_freeze_all_is_on_time_again(who):
    cell = Cell()
    agents = [cell.agent(latency_s=0.01) for _ in range(12)]
    frames_ = [
        (at_s, agent.submit(at_s, items(1, 1, 0.02, 20_000), 0.2, EDGE_ONLY))
        for place, agent in enumerate(agents)
        for at_s in (0.1 + (number + place / 12) / 5 for number in range(35))
    ]
    for frozen in [cell.station] if who == "station" else agents:
        cell.clock.at(0.005 if "join" in who else 2, setattr, frozen, "frozen_until", 4)
    cell.clock.run(8)
    later = [record for at_s, record in frames_ if at_s > 5]
    assert on_time(later) == len(later)


@pytest.mark.parametrize(
    ("link", "work", "cause"),
    [
        ({"bps": 1e6}, items(1, 1, 0.01, 1_000_000), "slow_link"),
        ({}, items(1, 1, 0.5), "slow_edge"),
    ],
)
def test_a_miss_names_its_cause(link, work, cause):
    cell = Cell()
    record = cell.agent(**link).submit(1, work, 0.2, EDGE_ONLY)
    cell.clock.run(2)
    assert record["outcome"].cause == cause


def test_timings_say_where_the_time_went():
    cell = Cell(servers=1, noise=1e-9)
    near, far = cell.agent(), cell.agent(latency_s=0.02, bps=8e6)
    far.submit(1, items(1, 1, 0.1, 20_000), 5, EDGE_ONLY)
    near.submit(2, items(1, 1, 0.1), 5, EDGE_ONLY)
    record = far.submit(2, items(1, 1, 0.1, 20_000), 5, EDGE_ONLY)
    cell.clock.run(3)
    # 20 ms for the bytes and 20 for the way, while the other's call has its first 40 of 100.
    assert record["outcome"].timings == pytest.approx((0, 0.04, 0.06, 0.1, 0.02), abs=0.004)
