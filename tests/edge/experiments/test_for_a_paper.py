"""What a comparison offers a paper: own metrics, labels, a LaTeX table, and honest notes."""

import shutil
import statistics
import subprocess

import numpy as np
import pytest

from tests.support import execute, rows_of, write
from whittle_edge import InputError, Scenario, compare, policy, simulate
from whittle_edge.experiments import comparison_folder, comparison_plots

SMALL = Scenario(users=10, servers=3, slots=20)
AWKWARD = r"[a]_b & 50% $x^2$ \input{none} #1 ~ <|>"


def worst_user(result):
    return np.nanmin(result.users["completion_ratio"])


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(comparison_folder, "write_plots", lambda *arguments: None)


def test_an_own_metric_gets_means_intervals_and_paired_differences():
    found = compare(SMALL, policies="edf,finish", seeds=3, metrics=worst_user, jobs=1)
    edf, finish = (
        np.array([worst_user(simulate(SMALL, policy=name, seed=seed)) for seed in range(3)])
        for name in ("edf", "finish")
    )
    assert [run["worst_user"] for run in found.runs] == [*edf, *finish]
    row = found.summary[1]
    assert row["worst_user_diff"] == pytest.approx((finish - edf).mean())
    assert row["worst_user_ci"] == pytest.approx(4.3027 * statistics.stdev(finish) / 3**0.5, 1e-4)
    assert str(found).count("worst_user") == 2


@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_metric_joins_a_folder_and_is_measured_again_when_edited(tmp_path, jobs, no_plots):
    usual = {"policies": "edf", "seeds": 2, "jobs": jobs, "out": tmp_path / "out", "bounds": True}
    compare(SMALL, **usual)
    seen = []
    for value in (1, 1, 2):
        file = write(tmp_path / "mine.py", f"def size(r): return {value} * len(r.slots['slot'])\n")
        found = compare(SMALL, metrics=f"{file}:size", **usual)
        seen.append((found.reused, [row["size"] for row in found.summary]))
    assert seen == [(4, [20, None, None]), (6, [20, None, None]), (4, [40, None, None])]
    assert rows_of(tmp_path / "out" / "runs.csv")[0]["size"] == "40.0"


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"metrics": {"reward": worst_user}}, "'reward' is taken"),
        ({"metrics": [worst_user, worst_user]}, "is taken"),
        ({"metrics": {"../up": worst_user}}, "one word"),
        ({"metrics": {"m": lambda result: result.users["reward"]}}, "one finite number"),
        ({"metrics": {"m": lambda result: np.inf}}, "one finite number"),
        ({"metrics": {"m": lambda result: result.summary["nope"]}}, "metric 'm' raised KeyError"),
        ({"labels": {"efd": "EDF"}}, "no 'efd' to label; did you mean 'edf'"),
        ({"labels": {"edf": "lst"}}, "two things would be labelled 'lst'"),
    ],
)
def test_a_wrong_metric_or_label_is_named(settings, complaint):
    with pytest.raises(InputError, match=complaint):
        compare(SMALL, policies="edf,lst", seeds=1, jobs=1, **settings)


@pytest.mark.slow
def test_labels_reach_legends_and_axes_but_no_key(tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(
        comparison_plots, "save_pictures", lambda figure, _, name: figures.update({name: figure})
    )
    labels = {"edf": AWKWARD, "servers": "Accelerators", "worst_user": "Worst user"}
    given = {"policies": "edf,lst", "sweep": {"servers": [2, 4]}, "metrics": worst_user}
    compare(SMALL, seeds=2, labels=labels, out=tmp_path, **given)
    [axes], [legend] = figures["metric-worst_user"].axes, figures["reward"].legends
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Accelerators", "Worst user")
    assert [text.get_text() for text in legend.texts] == [AWKWARD, "lst"]
    assert rows_of(tmp_path / "summary.csv")[0]["policy"] == "edf"


def test_a_latex_table_holds_the_means_and_keeps_text_text(tmp_path):
    sweep, labels = {"servers": [1, 4]}, {"lst": AWKWARD}
    found = compare(SMALL, policies="edf,lst", seeds=2, jobs=1, sweep=sweep, labels=labels)
    table = found.to_latex(["completion_ratio", "reward"])
    first = found.summary[0]
    assert rf"1 & edf & {first['completion_ratio'] * 100:.1f}\% $\pm$ " in table
    assert (table.count(r"\midrule"), table.count("\\\\\n")) == (2, 5)
    assert r"\input" not in table
    with pytest.raises(InputError, match="did you mean 'reward'"):
        found.to_latex("rewards")
    if shutil.which("pdflatex") and shutil.which("pdftotext"):
        start = r"\documentclass{article}\usepackage[T1]{fontenc}\usepackage{booktabs}"
        write(tmp_path / "t.tex", start + "\\begin{document}\n" + table + r"\end{document}")
        for command in ("pdflatex -halt-on-error t.tex", "pdftotext t.pdf"):
            subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
        assert "50%" in (tmp_path / "t.txt").read_text()


def test_a_users_own_latex_file_is_not_replaced(tmp_path, no_plots):
    compare(SMALL, policies="edf", seeds=1, out=tmp_path)
    assert r"\begin{tabular}" in (tmp_path / "summary.tex").read_text()
    write(tmp_path / "summary.tex", "mine")
    with pytest.warns(UserWarning, match="is no comparison's"):
        compare(SMALL, policies="edf", seeds=1, out=tmp_path, force=True)
    assert (tmp_path / "summary.tex").read_text() == "mine"


def test_a_comparison_has_the_fields_usual_figures_and_those_of_its_options():
    scenario = SMALL.replace(cloud_price_mj=2, battery_j=0.001)
    [row] = compare(scenario, policies="whittle", seeds=3, jobs=1).summary
    runs = [simulate(scenario, seed=seed).summary for seed in range(3)]
    for key in ("energy_used_j", "latency_mean_slots", "cloud_batches", "flat_users"):
        assert row[key] == statistics.fmean(run[key] for run in runs) > 0


def test_a_comparison_says_when_cloud_rules_differ():
    alike = policy("alike", like="finish")(lambda tasks: -tasks.slack)

    def notes(policies, **settings):
        return compare(SMALL, policies=policies, seeds=1, jobs=1, **settings).notes

    [note] = notes(["edf", "lst", "finish"], sweep={"cloud_price_mj": [None, 4]})
    assert "cloud rules differ" in note
    assert "one rule each: edf, lst; finish." in note
    assert notes(["finish", alike], cloud_price_mj=4) == notes(["edf", "finish"]) == []


@pytest.mark.slow
@pytest.mark.parametrize("flags", [(), ("--hex-sites", 3, "--handover", "priced")])
def test_a_comparison_warns_once_of_a_policy_that_looks_across_users(tmp_path, flags):
    file = write(tmp_path / "mine.py", "def bid(t): return t.saving_mj - t.saving_mj.mean()\n")
    given = ("--policy", f"{file}:bid", "--users", 10, "--slots", 10, *flags)
    alone = execute("whittle-edge", "simulate", *given)
    compared = execute("whittle-edge", "compare", *given, "--sweep", "servers=1,2", "--seeds", 1)
    assert "looks across users" in alone.stderr
    assert compared.stderr == alone.stderr
