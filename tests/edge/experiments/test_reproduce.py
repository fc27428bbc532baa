"""The paper's figures and report on a small cell, and the rule behind the verdicts."""

import csv
import json
import shutil
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from tests.support import execute, json_of, write
from whittle_edge import InputError, Scenario, simulate
from whittle_edge.experiments.paper.reproduction import reproduce
from whittle_edge.experiments.paper.verdicts import Check, Claim
from whittle_edge.experiments.settings import ExperimentSettings

SMALL = Scenario(users=20, slots=8)
FIGURES = (
    *("reward-against-users", "reward-against-servers", "energy-and-completion-against-alpha"),
    *("energy-focus", "completion-focus", "learning-gaussian", "learning-laplace", "timeline"),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    done = execute(
        "whittle-edge", "reproduce", "--out", out, "--users", 20, "--slots", 8, "--seeds", 2
    )
    assert done.returncode == 0, done.stderr
    return out


def rows_of(folder, figure, **wanted):
    with (folder / f"{figure}.csv").open(newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


def two_seeds(**settings):
    return [simulate(SMALL, seed=seed, **settings) for seed in (0, 1)]


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.slow
def test_each_figure_comes_as_png_pdf_and_csv(folder, figure):
    assert (folder / f"{figure}.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / f"{figure}.pdf").read_bytes().startswith(b"%PDF")
    assert len(rows_of(folder, figure)) >= 20


@pytest.mark.slow
def test_a_plotted_point_is_the_mean_of_its_runs_with_unit_and_interval(folder):
    (row,) = rows_of(folder, "completion-focus", policy="stlw", servers="9", unit="%")
    percent = [100 * run.summary["completion_ratio"] for run in two_seeds(policy="stlw", servers=9)]
    assert float(row["mean"]) == pytest.approx(np.mean(percent))
    assert float(row["ci"]) == pytest.approx(stats.t.ppf(0.975, 1) * stats.sem(percent))


@pytest.mark.slow
def test_discounted_savings_are_the_grants_savings_without_penalties(folder):
    def credited_mj(run):
        tasks, total = run.tasks, 0
        for slot, user in zip(run.grants["slot"], run.grants["user"], strict=True):
            held = np.flatnonzero((tasks["user"] == user) & (tasks["arrival"] <= slot))[-1]
            total += 0.99**slot * tasks["saving_mj"][held]
        return total

    (row,) = rows_of(folder, "energy-focus", policy="edf", servers="5", unit="mJ")
    runs = two_seeds(policy="edf", servers=5, alpha=0.001)
    assert float(row["mean"]) == pytest.approx(np.mean([credited_mj(run) for run in runs]))


@pytest.mark.slow
def test_a_check_is_a_difference_paired_by_seed(folder):
    claims = json.loads((folder / "claims.json").read_text())["claims"]
    (claim,) = (each for each in claims if each["claim"].startswith("The STLW rule earns"))
    stlw, whittle = (
        [run.summary["reward"] for run in two_seeds(policy=policy, servers=5)]
        for policy in ("stlw", "whittle")
    )
    check, interval = claim["checks"][0], stats.ttest_rel(stlw, whittle).confidence_interval()
    assert (check["mean"] - check["ci"], check["mean"] + check["ci"]) == pytest.approx(interval)


@pytest.mark.parametrize(
    ("reading", "ours", "theirs"),
    [
        ("the quadratic penalty", {"penalty": "quadratic"}, {"penalty": "quadratic"}),
        ("independent task shapes", {"task_shape": "independent"}, {"task_shape": "independent"}),
        ("stlw-feasible as STLW", {"policy": "stlw-feasible"}, {}),
    ],
)
@pytest.mark.slow
def test_a_doubted_claim_is_measured_again_under_other_readings(folder, reading, ours, theirs):
    claims = json.loads((folder / "claims.json").read_text())["claims"]
    (claim,) = (each for each in claims if each["claim"].startswith("The STLW rule earns"))
    (again,) = (each for each in claim["readings"] if each["reading"] == reading)
    stlw, whittle = (
        np.mean([run.summary["reward"] for run in two_seeds(servers=5, **settings)])
        for settings in ({"policy": "stlw"} | ours, theirs)
    )
    assert again["checks"][0]["mean"] == pytest.approx(stlw - whittle)
    assert not any(each["readings"] for each in claims if each["verdict"] == "holds")
    assert not any(
        "stlw" in str(each["readings"]) for each in claims if "STLW" not in each["claim"]
    )


@pytest.mark.slow
def test_the_users_policy_joins_a_figure_and_changes_no_verdict(folder, tmp_path):
    file = write(tmp_path / "mine.py", "def bid(t, sign=1): return sign * t.slots_left\n")
    figure, out = "reward-against-servers", shutil.copytree(folder, tmp_path / "out")
    flags = ("--users", 20, "--slots", 8, "--seeds", 2, "--jobs", 1, "--out", out, "--only", figure)
    for picture in out.glob("*.png"):
        picture.unlink()
    claims = json_of("reproduce", *flags, "--policies", f"{file}:bid", "--params", "sign=-1")
    ours, twins = (rows_of(out, figure, policy=name) for name in (f"{file}:bid", "edf"))
    assert [row["mean"] for row in ours] == [row["mean"] for row in twins] != []
    assert claims[0] in json.loads((folder / "claims.json").read_text())["claims"]
    assert "Your policy <code>mine.py:bid</code>" in (out / "report.html").read_text()


@pytest.mark.slow
def test_the_timeline_shows_the_grants_and_endings_of_its_run(folder):
    run = simulate(users=10, servers=4, slots=40)
    offloads = {(r["user"], int(r["slot"])) for r in rows_of(folder, "timeline", activity="edge")}
    assert offloads == set(zip(run.grants["user"], run.grants["slot"], strict=True))
    endings = Counter(row["outcome"] for row in rows_of(folder, "timeline"))
    assert endings["completed"] == run.summary["completed"]
    assert endings["completed"] + endings["missed"] == run.summary["tasks"]


@pytest.mark.slow
def test_a_figure_can_be_made_alone_and_another_added_without_repeating_it(folder, tmp_path):
    effort, figure = ExperimentSettings(seeds=2, jobs=1), "reward-against-servers"
    reproduce(SMALL, effort, tmp_path, [figure])
    assert [file.name for file in tmp_path.glob("*.png")] == [f"{figure}.png"]
    assert rows_of(tmp_path, figure) == rows_of(folder, figure)
    again = reproduce(SMALL, effort, tmp_path, ["timeline"])
    assert again.report.read_text().count("<img") == 2
    with pytest.raises(InputError, match="a different experiment"):
        reproduce(SMALL.replace(discount=0.9), effort, tmp_path, ["timeline"])


@pytest.mark.parametrize(
    ("settings", "only", "message"),
    [({}, ["timelin"], "did you mean 'timeline'"), ({"tasks": "t.csv"}, [], "takes no tasks")],
)
def test_a_mistake_is_named_before_anything_is_written(settings, only, message, tmp_path):
    with pytest.raises(InputError, match=message):
        reproduce(SMALL.replace(**settings), ExperimentSettings(), tmp_path / "out", only)
    assert not (tmp_path / "out").exists()


ABOVE, BELOW, NOISY = [5, 6, 7], [-5, -6, -7], [-5, 6, 7]


@pytest.mark.parametrize(
    ("differences", "verdict"),
    [
        ([ABOVE, ABOVE], "holds"),
        ([ABOVE, BELOW], "holds in part"),
        ([ABOVE, NOISY], "holds in part"),
        ([BELOW, NOISY], "does not hold"),
        ([[0, 0, 0]], "does not hold"),
        ([NOISY], "undecided"),
        ([[5]], "undecided"),
    ],
)
def test_a_verdict_follows_from_where_the_intervals_lie(differences, verdict):
    checks = [Check("a less b", np.array(samples), "mJ") for samples in differences]
    assert Claim("figure", "a beats b", checks).verdict == verdict


def test_only_a_reading_with_a_better_verdict_is_named():
    def claim(*differences, variants=()):
        checks = [Check("a less b", np.array(samples), "mJ") for samples in differences]
        return Claim("figure", "a beats b", checks, variants)

    others = [("part", claim(ABOVE, BELOW)), ("no", claim(NOISY)), ("whole", claim(ABOVE))]
    assert [name for name, _ in claim(BELOW, variants=others).better] == ["whole", "part"]
    assert [name for name, _ in claim(ABOVE, NOISY, variants=others).better] == ["whole"]


@pytest.mark.slow
def test_the_report_alone_shows_every_figure_and_verdict_in_a_browser(folder, tmp_path, browser):
    shutil.copy(folder / "report.html", tmp_path)
    browser.set_window_size(500, 900)
    browser.get((tmp_path / "report.html").as_uri())
    widths = browser.execute_script("return [...document.images].map(i => i.naturalWidth)")
    verdicts = [cell.text for cell in browser.find_elements("css selector", "#verdicts .verdict")]
    notice = browser.find_element("css selector", ".notice").text
    fetched = browser.execute_script("return performance.getEntriesByType('resource').length")
    overflow = browser.execute_script("return document.body.scrollWidth - innerWidth")
    claims = json.loads((folder / "claims.json").read_text())["claims"]
    assert len(widths) == len(FIGURES) and all(widths)
    assert verdicts == [claim["verdict"] for claim in claims]
    assert "users = 20; slots = 8" in notice
    assert fetched == 0 and overflow <= 0
