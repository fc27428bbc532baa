"""The dashboard's queries, put to a real Prometheus that scrapes a real cell."""

import asyncio
import contextlib
import itertools
import json
import math
import re
import shutil
from urllib.parse import urlencode

import pytest

from tests.agent.application import models
from tests.common.program.test_certificates import LOOPBACK, Holder
from tests.station.rpc.raw import RawAgent
from tests.support import ROOT, Program, fetch, free_port, wait_for, write
from whittle_edge import Agent, HandlerError

DASHBOARD = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]


def test_panels_fill_the_grid_without_overlapping():
    cells = [
        cell
        for at in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for cell in itertools.product(*(range(at[p], at[p] + at[s]) for p, s in ("xw", "yh")))
    ]
    assert sorted(cells) == list(itertools.product(range(24), range(len(cells) // 24)))


def start_prometheus(processes, folder, programs):
    targets = [program.page.split("/")[2] for program in programs]
    job = {"job_name": "cell", "scrape_interval": "1s", "static_configs": [{"targets": targets}]}
    config = write(folder / "prometheus.yml", json.dumps({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={config}", f"--web.listen-address={address}"]
    flags.append(f"--storage.tsdb.path={folder / 'data'}")
    prometheus = Program(folder / "prometheus", ["prometheus", *flags])
    processes.callback(prometheus.wait)
    processes.callback(prometheus.kill)
    prometheus.says("ready to receive web requests")
    return lambda expression: json.loads(
        fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
    )["data"]["result"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("prometheus"), reason="needs Debian's package prometheus")
async def test_every_query_gives_numbers_with_the_labels_that_its_legend_shows(processes, tmp_path):
    ca = Holder("CN=ca")
    secure = Holder("CN=server", ca, LOOPBACK).save(tmp_path / "server", ca)
    idle = processes.server("--pace", 1, *secure)
    server = processes.server("--handlers", models.__name__, "--servers", 2, cwd=ROOT)
    agent = processes.agent(server.address, "a", "--count", 3, "--metrics", "127.0.0.1:0")
    query = start_prometheus(processes, tmp_path, [server, idle, agent])

    variable = DASHBOARD["templating"]["list"][1]["query"]
    metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable).groups()
    stations = wait_for(lambda: len(found := query(metric)) == 2 and found)
    chosen = "|".join(series["metric"][label] for series in stations)

    def answers(target):
        expression = target["expr"].replace("$station", chosen).replace("$__rate_interval", "1m")
        labels = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
        return any(
            math.isfinite(float(series["value"][1])) and labels <= series["metric"].keys()
            for series in query(expression)
        )

    async with Agent(server.address, id="phone") as phone:
        for _ in range(120):
            await phone.submit("mirror", [b"x"], deadline_s=30)
            with contextlib.suppress(HandlerError):
                await phone.submit("nap", [0.013], deadline_s=30)
            with RawAgent(server.address) as nameless:
                nameless.hello("").ending()
            if not (silent := [target["expr"] for target in TARGETS if not answers(target)]):
                break
            await asyncio.sleep(0.5)
    assert silent == []
