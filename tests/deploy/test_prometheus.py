"""Prometheus accepts the configuration, and the alerts fire when they should."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from tests.support import fetch

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy" / "prometheus"

needs_promtool = pytest.mark.skipif(
    shutil.which("promtool") is None, reason="needs promtool, from Debian's package prometheus"
)


def promtool(*arguments):
    return subprocess.run(["promtool", *arguments], cwd=FOLDER, capture_output=True, text=True)


def metrics_named_in(path):
    return set(re.findall(r"whittle_edge_\w+", path.read_text()))


@needs_promtool
def test_prometheus_accepts_the_configuration():
    done = promtool("check", "config", "prometheus.yml")
    assert done.returncode == 0, done.stdout + done.stderr


@needs_promtool
def test_alerts_fire_in_their_cases_and_only_then():
    done = promtool("test", "rules", "alerts.test.yml")
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_alert_has_a_case_that_fires_and_one_that_does_not():
    (group,) = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"]
    cases = yaml.safe_load((FOLDER / "alerts.test.yml").read_text())["tests"]
    checks = [check for case in cases for check in case["alert_rule_test"]]
    assert {(check["alertname"], "exp_alerts" in check) for check in checks} == {
        (rule["alert"], fires) for rule in group["rules"] for fires in (True, False)
    }


def test_alerts_read_only_metrics_that_the_server_exports(processes):
    page = fetch(processes.server().page + "metrics")
    exported = set(re.findall(r"# TYPE (whittle_edge_\w+)", page))
    assert set() < metrics_named_in(FOLDER / "alerts.yml") <= exported
