"""What `compare` adds for a paper: paired differences, fairness, latency, and own policies."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import execute
from whittle_edge import InputError, Scenario, compare, simulate
from whittle_edge.cli.display import print_table
from whittle_edge.experiments import comparison_plots

SMALL = Scenario(users=12, servers=3, slots=25)
compare_here = functools.partial(compare, SMALL, jobs=1, seeds=1)


def blend(tasks, V=0.0, alpha=1.0):
    return V * tasks.saving_mj - alpha * tasks.slots_left


def reward(**settings):
    return simulate(SMALL, **settings).summary["reward"]


@pytest.mark.parametrize("metric", ["completion_ratio", "reward", "fairness"])
def test_a_difference_is_scipys_paired_interval_at_the_same_point(metric):
    sweep = {"servers": [2, 5]}
    *_, edf, whittle = compare_here(policies="edf,whittle", seeds=4, sweep=sweep).summary
    ours, theirs = (
        [simulate(SMALL, policy=policy, servers=5, seed=seed).summary[metric] for seed in range(4)]
        for policy in ("whittle", "edf")
    )
    mean, spread = whittle[f"{metric}_diff"], whittle[f"{metric}_diff_ci"]
    interval = stats.ttest_rel(ours, theirs).confidence_interval()
    assert (mean - spread, mean + spread) == pytest.approx(interval)
    assert whittle[metric] == pytest.approx(np.mean(ours))
    assert (whittle["baseline"], edf["baseline"], edf[f"{metric}_diff"]) == ("edf", None, None)


@pytest.mark.parametrize(
    ("given", "own", "rival"),
    [
        ({"policies": "edf,lst", "baseline": "lst"}, {"policy": "edf"}, {"policy": "lst"}),
        ({"policies": "edf", "baseline": "greedy"}, {"policy": "edf"}, {"policy": "greedy"}),
        ({"policies": ["lst", blend], "baseline": blend}, {"policy": "lst"}, {"policy": "edf"}),
        ({"learners": "mle,bayes"}, {"learner": "bayes"}, {"learner": "mle"}),
        ({"learners": "mle", "baseline": "known"}, {"learner": "mle"}, {}),
        (
            {"policies": "whittle,greedy", "learners": "known,mle"},
            {"policy": "greedy", "learner": "mle"},
            {"learner": "mle"},
        ),
    ],
)
def test_the_baseline_differs_from_a_row_in_one_thing(given, own, rival):
    (row,) = (row for row in compare_here(**given).summary if own.items() <= row.items())
    assert row["reward_diff"] == reward(**own) - reward(**rival) != 0


def test_the_terminal_marks_a_clear_difference_that_overlapping_intervals_would_hide():
    flags = ("--policies", "whittle,priced", "--users", 40, "--servers", 12, "--slots", 60)
    lines = execute("whittle-edge", "compare", *flags, "--seeds", 5, "--jobs", 1).stdout
    (whittle,), (priced, paired) = (
        [line.split() for line in lines.splitlines() if line.startswith(name)]
        for name in ("whittle", "priced")
    )
    low, spread, high = (float(cell.replace(",", "")) for cell in (*whittle[4:7:2], priced[4]))
    assert high < low + spread
    assert paired[4].startswith("+") and paired[6].endswith("*")
    assert "Fairness" in lines and "Difference from whittle" in lines


def test_functions_that_share_a_name_keep_their_own_figures():
    def edf(tasks):
        return tasks.saving_mj

    functions = [lambda tasks: -tasks.slack, lambda tasks: tasks.slack, edf, "edf"]
    rows = compare_here(policies=functions).summary
    assert [row["policy"] for row in rows] == ["lambda", "lambda 2", "edf 2", "edf"]
    assert [row["reward"] for row in rows] == [reward(policy=each) for each in functions]
    assert compare_here(policies={"mine": edf}).summary[0]["policy"] == "mine"


def test_a_swept_parameter_goes_to_the_policies_that_take_it():
    sweep = {"V": "0.5,20", "params.alpha": [3], "alpha": [2]}
    found = compare_here(policies=[blend, "edf"], sweep=sweep, bounds=True)
    rows = pd.DataFrame(found.summary).set_index(["policy", "V"])
    assert found.swept == ["V", "params.alpha", "alpha"]
    for v in (0.5, 20):
        assert rows.reward["blend", v] == reward(policy=blend, params=f"V={v},alpha=3", alpha=2)
        assert rows.reward["edf", v] == reward(policy="edf", alpha=2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"policies": "edf,lst", "params": "V=1"}, "none of the policies has a parameter 'V'"),
        ({"policies": blend, "sweep": {"W": [1]}}, "unknown setting 'W'; choose from V, alpha"),
        ({"policies": blend, "sweep": {"params.W": [1]}}, "none of the policies has"),
        ({"policies": blend, "sweep": {"V": "1,x"}}, "must be a finite number, not 'x'"),
        ({"policies": blend, "sweep": {"V": [1], "params.V": [2]}}, "swept twice"),
        ({"policies": "edf", "baseline": "whitle"}, "did you mean 'whittle'"),
        ({"policies": "edf", "baseline": "hindsight"}, "is a bound"),
        ({"policies": {"mine": "edf"}}, "gives names to functions"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        compare_here(**mistake)


def test_the_latency_table_pools_the_finished_tasks_of_all_seeds():
    tasks = pd.concat(simulate(SMALL, seed=seed).tasks.to_pandas() for seed in (0, 1))
    latency = (tasks.finished - tasks.arrival + 1).dropna()
    table = pd.DataFrame(compare_here(policy="whittle", seeds=2).latency)
    assert table.set_index("latency_slots").tasks.to_dict() == latency.value_counts().to_dict()
    expected = [(latency <= slots).mean() for slots in table.latency_slots]
    assert table.cumulative_share.tolist() == pytest.approx(expected)


def test_a_figure_that_some_seed_lacks_has_no_mean():
    (row,) = compare_here(policy="edf", servers=0, slots=12, seeds=2).summary
    assert (row["fairness"], row["latency_p50_slots"], row["starved_users"] > 5) == (None, None, 1)


def test_a_comparison_shows_as_tables_whose_names_stay_text():
    page = compare_here(policies={"<b>": blend, "<i>": lambda t: t.slack})._repr_html_()
    assert (page.count("<table>"), "<b>" in page, "<td>&lt;i&gt;</td>" in page) == (2, False, True)


def test_panels_share_a_scale_and_equal_lines_do_not_hide_each_other(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(
        comparison_plots, "save_pictures", lambda figure, _, name: figures.update({name: figure})
    )
    sweep = {"servers": [2, 4], "slots": [5, 40]}
    compare_here(policies=["edf", blend], sweep=sweep, seeds=2, out=tmp_path)
    left, right = figures["reward"].axes
    assert (left.get_ylim(), left.get_xlabel()) == (right.get_ylim(), "Edge servers, M")
    edf, twin = (drawn.lines[0] for drawn in left.containers)
    assert edf.get_xydata().tolist() == twin.get_xydata().tolist()
    first, second = (line.get_transform().transform(line.get_xydata()) for line in (edf, twin))
    assert (second[:, 0] - first[:, 0] > 3).all()
    joining = [line for line in left.lines if line.get_linestyle() == "-"]
    assert [line.get_transform() for line in joining] == [left.transData] * 2
    assert figures.keys() >= {"fairness", "latency", "reward_diff", "trade-off"}


def test_a_table_too_wide_for_the_terminal_comes_in_parts_with_no_cell_folded(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "40")
    monkeypatch.setenv("TERM", "xterm")
    cells = [f"{number}2,345 ± 1,000" for number in range(5)]
    print_table([["whittle", *cells]], ["Policy", *"abcde"])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("whittle")]
    assert [cell for line in lines for cell in line.split("  ")[1:]] == cells
    assert len(lines) == 3
