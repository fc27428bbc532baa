"""Drives the committed compose files on a real engine, under a project name of its own."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).parents[2]
TLS = ("-f", "docker-compose.tls.yml")
DASK = ("--profile", "dask")
STANDBY = ("--profile", "standby")
RADIO = ("--profile", "radio")
CITY = ("--profile", "city")

_PATIENCE_S = 300
_POLL_S = 0.5
# With port 0 the engine picks a free one.
_PORTS = ("GRPC", "PAGE", "PROMETHEUS", "OFFLOAD_PAGE", "STANDBY_PAGE", "RADIO_PAGE")
_CITY_PORTS = ("WEST_PAGE", "EAST_PAGE", "NORTH_PAGE", "CITY_PROMETHEUS")
_FREE_PORTS = {f"WHITTLE_EDGE_{name}_PORT": "0" for name in _PORTS + _CITY_PORTS}


def attempt(
    *command: str | Path, timeout_s: float = 600, env: dict[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        cwd=ROOT,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout_s,
    )


def run(*command: str | Path, **options: Any) -> str:
    """The output of a command that must succeed."""
    done = attempt(*command, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
    return done.stdout.strip()


def docker(*arguments: str | Path) -> str:
    return run("docker", *arguments)


def inspect(container: str) -> dict[str, Any]:
    return json.loads(docker("container", "inspect", container))[0]


def logs(container: str) -> str:
    done = attempt("docker", "logs", container)
    return done.stdout + done.stderr


def wait_until(read: Callable[[], Any], accept: Callable[[Any], bool], what: str) -> Any:
    """The first reading that is accepted. A service that does not answer yet is asked again."""
    give_up_at = time.monotonic() + _PATIENCE_S
    while True:
        try:
            reading = read()
            if reading is not None and accept(reading):
                return reading
        except OSError as error:
            reading = error
        assert time.monotonic() < give_up_at, f"waited in vain for {what}; last saw {reading!r}"
        time.sleep(_POLL_S)


@cache
def _compose_command() -> tuple[str, ...]:
    has_v2 = attempt("docker", "compose", "version").returncode == 0
    return ("docker", "compose") if has_v2 else ("docker-compose",)


class Stack:
    def __init__(self, project: str, variables: dict[str, str], flags: Sequence[str] = ()) -> None:
        self.project = project
        self.prometheus = "prometheus"
        # Neither the developer's shell nor a .env file may change what is tested.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("WHITTLE_EDGE_", "COMPOSE_"))
        }
        self._env = inherited | _FREE_PORTS | {"COMPOSE_HTTP_TIMEOUT": "300"} | variables
        self._command = (*_compose_command(), "-p", project, "--env-file", "tests/deploy/empty.env")
        self._command += ("-f", "docker-compose.yml", *flags)

    def compose(self, *arguments: str, timeout_s: float = 600) -> str:
        return run(*self._command, *arguments, env=self._env, timeout_s=timeout_s)

    def down(self) -> None:
        self.compose("down", "--volumes", "--remove-orphans")

    def remove_images(self) -> None:
        """One by one: `down --rmi` removes them at once, and can trip over what they share."""
        for image in docker("images", "--format", "{{.Repository}}", f"{self.project}*").split():
            docker("image", "rm", image)

    def containers(self, service: str | None = None) -> list[str]:
        filters = ["--filter", f"label=com.docker.compose.project={self.project}"]
        if service is not None:
            filters += ["--filter", f"label=com.docker.compose.service={service}"]
        return docker("ps", "--all", "--quiet", *filters).split()

    def container(self, service: str) -> str:
        (only,) = self.containers(service)
        return only

    def wait_until_healthy(self, *services: str) -> None:
        containers = [one for service in services for one in self.containers(service)]
        template = "{{.State.Health.Status}}"
        wait_until(
            lambda: docker("container", "inspect", "--format", template, *containers).split(),
            lambda states: set(states) == {"healthy"},
            f"{', '.join(services)} to be healthy",
        )

    def get(self, service: str, port: int, path: str) -> str:
        """Fetch through the published port, which changes when a container restarts."""
        address = docker("port", self.container(service), str(port))
        with build_opener(ProxyHandler({})).open(f"http://{address}{path}", timeout=30) as answer:
            return answer.read().decode()

    def query(self, expression: str) -> float | None:
        """The one value of a PromQL expression, or None while it has none."""
        path = "/api/v1/query?" + urlencode({"query": expression})
        series = json.loads(self.get(self.prometheus, 9090, path))["data"]["result"]
        return float(series[0]["value"][1]) if series else None

    def wait_for_value(self, expression: str, accept: Callable[[float], bool]) -> float:
        return wait_until(lambda: self.query(expression), accept, expression)

    def wait_for_users(self, users: int) -> None:
        self.wait_for_value("whittle_edge_agents_connected", lambda count: count == users)

    def wait_for_progress(self) -> None:
        """Until further slots have closed, grants been given and tasks completed."""
        for counter in ("slots_total", "grants_total", 'tasks_total{outcome="completed"}'):
            before = self.wait_for_value(f"whittle_edge_{counter}", lambda _: True)
            self.wait_for_value(f"whittle_edge_{counter}", before.__lt__)
