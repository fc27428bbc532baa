"""The committed compose files on a real Docker engine. Run by `make test-compose`."""

import contextlib
import json
import os
import re
import secrets

import openpyxl
import pytest
import stand_in_images
from compose_stack import (
    CITY,
    DASK,
    RADIO,
    ROOT,
    STANDBY,
    TLS,
    Stack,
    attempt,
    docker,
    inspect,
    logs,
    wait_until,
)

# The first test also waits for the images to be built.
pytestmark = [pytest.mark.compose, pytest.mark.timeout(3000)]

CONTAINERS, USERS_EACH = 10, 20
USERS = CONTAINERS * USERS_EACH
CELL = {
    "WHITTLE_EDGE_AGENTS": str(CONTAINERS),
    "WHITTLE_EDGE_POLICY": "stlw",
    "WHITTLE_EDGE_LEARNER": "mle",
    "WHITTLE_EDGE_SERVERS": "90",
    "WHITTLE_EDGE_PACE": "0.5",
}
SERVICES = ("bs-server", "agent", "prometheus")
NOT_FOR_AGENTS = {"scipy", "matplotlib", "dask", "distributed", "jinja2", "rich", "psutil"}


@pytest.fixture(scope="module")
def launch():
    """Builds the images once. Gives a context manager that runs a stack of them."""
    makers = {
        "WHITTLE_EDGE_BASE_IMAGE": stand_in_images.python_image,
        "WHITTLE_EDGE_PROMETHEUS_IMAGE": stand_in_images.prometheus_image,
    }
    images = {variable: os.environ.get(variable) or make() for variable, make in makers.items()}
    project = f"whittle-edge-test-{secrets.token_hex(4)}"

    @contextlib.contextmanager
    def running(variables, flags=(), services=()):
        stack = Stack(project, images | variables, flags)
        try:
            stack.compose("up", "--detach", *services, timeout_s=1200)
            yield stack
        finally:
            try:
                # pytest shows this only beside a failure.
                print(stack.compose("logs", "--no-color", "--tail", "15"))
            finally:
                stack.down()

    everything = Stack(project, images, TLS + DASK + CITY + STANDBY + RADIO)
    try:
        yield running
    finally:
        everything.down()
        everything.remove_images()
    for kind in (("container", "ls", "--all"), ("network", "ls"), ("volume", "ls"), ("images",)):
        assert project not in docker(*kind)


def page_state(stack, service="bs-server"):
    return json.loads(stack.get(service, 8000, "/state.json"))


def in_container(container, *command):
    return docker("exec", container, *command)


def packages_in(container):
    listed = json.loads(in_container(container, "pip", "list", "--format", "json"))
    return {package["name"].lower() for package in listed}


def address_of(container, network):
    return inspect(container)["NetworkSettings"]["Networks"][network]["IPAddress"]


@contextlib.contextmanager
def occupying(address, network, image):
    """The engine hands out the lowest free address, so idle containers soon get to this one."""
    with contextlib.ExitStack() as stack:
        for _ in range(CONTAINERS):
            idle = docker("run", "--detach", "--network", network, image, "sleep", "600")
            stack.callback(docker, "rm", "--force", idle)
            if address_of(idle, network) == address:
                break
        yield


def assert_nothing_runs_as_root(stack):
    """A container's first process is not root, and none that it starts can become so."""
    running = [each for each in stack.containers() if inspect(each)["State"]["Running"]]
    assert running
    for container in running:
        lines = in_container(container, "cat", "/proc/1/status").splitlines()
        status = {key: values for key, *values in map(str.split, lines)}
        assert "0" not in status["Uid:"]
        assert status["NoNewPrivs:"] == ["1"]


def assert_stops_cleanly(stack, interrupted=None):
    """The engine kills after ten seconds, which would give status 137."""
    stack.compose("stop", "--timeout", "10")
    ended = {each["Name"]: each["State"]["ExitCode"] for each in map(inspect, stack.containers())}
    expected = {name: 130 if interrupted and interrupted in name else 0 for name in ended}
    assert ended == expected


class TestCell:
    @pytest.fixture(scope="class")
    @classmethod
    def started(cls, launch):
        with launch(CELL) as stack:
            yield stack

    @pytest.fixture
    def cell(self, started):
        """Whole and healthy, whatever the test before did to it."""
        started.compose("up", "--detach", "--no-recreate")
        started.wait_until_healthy(*SERVICES)
        started.wait_for_users(USERS)
        return started

    def test_prometheus_sees_slots_advance_and_tasks_complete(self, cell):
        cell.wait_for_progress()
        assert len(cell.containers("agent")) == CONTAINERS

    def test_prometheus_has_the_alerts(self, cell):
        (group,) = json.loads(cell.get("prometheus", 9090, "/api/v1/rules"))["data"]["groups"]
        names = {rule["name"] for rule in group["rules"]}
        rules = (ROOT / "deploy" / "prometheus" / "alerts.yml").read_text()
        assert names == set(re.findall(r"alert: (\w+)", rules))

    def test_policy_learner_servers_and_pace_come_from_the_environment(self, cell):
        state = page_state(cell)
        assert (state["policy"], state["servers"], state["pace_s"]) == ("stlw", 90, 0.5)
        # The default learner is told the truth, and has no error.
        cell.wait_for_value("whittle_edge_saving_rmse_joules", lambda error: error > 0)

    def test_users_of_every_container_are_served_under_names_of_their_own(self, cell):
        served = set()

        def containers_served():
            served.update(name.rpartition("-")[0] for name in page_state(cell)["holders"])
            return served

        expected = {f"agent-{inspect(c)['Config']['Hostname']}" for c in cell.containers("agent")}
        wait_until(containers_served, expected.__eq__, "a grant to each container")
        assert len(expected) == CONTAINERS

    def test_the_live_page_is_in_the_image(self, cell):
        assert "<title>whittle-edge" in cell.get("bs-server", 8000, "/")

    def test_the_agents_image_lacks_what_an_agent_never_imports(self, cell):
        assert not packages_in(cell.containers("agent")[0]) & NOT_FOR_AGENTS
        assert packages_in(cell.container("bs-server")) >= NOT_FOR_AGENTS

    def test_the_agents_image_reads_a_workbook_and_loads_a_plug_in(self, cell, tmp_path):
        book = openpyxl.Workbook()
        book.active.append(["user", "arrival", "duration", "subtasks"])
        book.active.append(["from-workbook", 0, 5, 12])
        book.save(tmp_path / "tasks.xlsx")
        image = inspect(cell.containers("agent")[0])["Image"]
        command = ["user-agent", "--server", "bs-server:50051", "--tasks", "/tasks.xlsx"]
        command += ["--learner", "examples/my_policy.py:Smoothing"]
        agent = docker("create", "--network", f"{cell.project}_cell", image, *command)
        try:
            (tmp_path / "tasks.xlsx").chmod(0o644)
            docker("cp", tmp_path / "tasks.xlsx", f"{agent}:/tasks.xlsx")
            docker("start", agent)
            cell.wait_for_users(USERS + 1)
        finally:
            print(logs(agent))
            docker("rm", "--force", agent)

    def test_nothing_runs_as_root(self, cell):
        assert_nothing_runs_as_root(cell)

    def test_agents_scale_up_and_down_under_a_running_server(self, cell):
        started_at = inspect(cell.container("bs-server"))["State"]["StartedAt"]
        for containers in (CONTAINERS + 2, CONTAINERS - 2):
            cell.compose("up", "--detach", "--scale", f"agent={containers}")
            cell.wait_for_users(containers * USERS_EACH)
            cell.wait_for_progress()
        assert inspect(cell.container("bs-server"))["State"]["StartedAt"] == started_at

    def test_agents_outlive_a_killed_server_and_rejoin_it_at_a_new_address(self, cell):
        server, agents = cell.container("bs-server"), cell.containers("agent")
        started_at = [inspect(agent)["State"]["StartedAt"] for agent in agents]
        birth = 'process_start_time_seconds{job="bs-server"}'
        born = cell.wait_for_value(birth, bool)

        network = f"{cell.project}_cell"
        old_address = address_of(server, network)

        docker("kill", server)
        cell.wait_for_value('count(ALERTS{alertname="ServerDown"})', bool)
        with occupying(old_address, network, inspect(server)["Image"]):
            docker("start", server)
        assert address_of(server, network) != old_address

        cell.wait_for_value(birth, lambda reborn: reborn > born)
        cell.wait_for_users(USERS)
        cell.wait_for_progress()
        assert [inspect(agent)["State"]["StartedAt"] for agent in agents] == started_at

    def test_the_cell_goes_on_without_a_cut_off_container_and_takes_it_back(self, cell):
        agent, network = cell.containers("agent")[0], f"{cell.project}_cell"
        started_at = inspect(agent)["State"]["StartedAt"]

        docker("network", "disconnect", network, agent)
        try:
            cell.wait_for_users(USERS - USERS_EACH)
            cell.wait_for_progress()
            wait_until(
                lambda: inspect(agent)["State"]["Health"]["Status"],
                "unhealthy".__eq__,
                "the agent's health check to notice",
            )
        finally:
            docker("network", "connect", network, agent)

        cell.wait_for_users(USERS)
        cell.wait_until_healthy("agent")
        assert inspect(agent)["State"]["StartedAt"] == started_at

    def test_every_container_stops_in_time_with_status_0(self, cell):
        assert_stops_cleanly(cell)


class TestStandby:
    @pytest.fixture(scope="class")
    @classmethod
    def cell(cls, launch):
        both = {
            "WHITTLE_EDGE_AGENTS": "2",
            "WHITTLE_EDGE_STATIONS": "bs-server:50051,standby:50051",
        }
        with launch(both, STANDBY, ["standby", "agent", "prometheus"]) as stack:
            yield stack

    def test_prometheus_scrapes_both_stations_and_misses_no_other(self, cell):
        cell.wait_for_value('up{instance="standby:8000"}', bool)
        cell.wait_for_value("sum(up)", (2.0).__eq__)
        assert cell.query("count(up)") == 2

    def test_agents_go_to_the_standby_while_the_server_is_dead(self, cell):
        def serves(service, users):
            def state():
                return page_state(cell, service)

            done = wait_until(state, lambda now: now["users"] == users, f"{users} at {service}")
            wait_until(state, lambda now: not users or now["completed"] > done["completed"], "work")

        server, agents = cell.container("bs-server"), cell.containers("agent")
        serves("bs-server", 2 * USERS_EACH)
        started_at = [inspect(agent)["State"]["StartedAt"] for agent in agents]
        docker("kill", server)
        serves("standby", 2 * USERS_EACH)
        docker("start", server)
        serves("bs-server", 2 * USERS_EACH)
        serves("standby", 0)
        assert [inspect(agent)["State"]["StartedAt"] for agent in agents] == started_at

    def test_sighup_does_not_end_a_container(self, cell):
        standby = cell.container("standby")
        docker("kill", "--signal", "HUP", standby)
        wait_until(lambda: logs(standby), lambda log: "no --config" in log, "an answer")
        assert_stops_cleanly(cell)


class TestMutualTls:
    @pytest.fixture(scope="class")
    @classmethod
    def cell(cls, launch):
        with launch({"WHITTLE_EDGE_AGENTS": "2"}, TLS) as stack:
            stack.wait_until_healthy(*SERVICES)
            yield stack

    def test_certified_agents_are_served(self, cell):
        cell.wait_for_users(2 * USERS_EACH)
        cell.wait_for_progress()
        assert "without TLS" not in logs(cell.container("bs-server"))

    @pytest.mark.parametrize(
        ("unset", "name", "cause"),
        [
            (("CA", "CERT", "KEY"), "agent-plain", "requires TLS"),
            (("CERT", "KEY"), "agent-anonymous", "requires a client certificate"),
            ((), "stranger", "refused this agent"),
        ],
    )
    def test_an_agent_without_a_certificate_for_its_name_is_refused(self, cell, unset, name, cause):
        command = ["env", *(f"--unset=WHITTLE_EDGE_TLS_{variable}" for variable in unset)]
        command += ["user-agent", "--server", "bs-server:50051", "--id", name, "--count", "1"]
        done = attempt("docker", "exec", cell.containers("agent")[0], *command, timeout_s=180)
        assert done.returncode == 2
        assert cause in done.stderr

    def test_each_end_holds_only_its_own_keys(self, cell):
        def keys(service):
            container = cell.containers(service)[0]
            return set(in_container(container, "find", "/certs", "-name", "*.key").split())

        assert keys("agent") == {"/certs/agent/agent.key"}
        assert keys("bs-server") == {"/certs/server/server.key", "/certs/server/health-check.key"}

    def test_the_running_server_takes_up_renewed_certificates(self, cell):
        cell.wait_for_value('whittle_edge_certificate_expiry_seconds{certificate="own"}', bool)
        docker("start", "--attach", cell.container("certs"))
        server = cell.container("bs-server")
        wait_until(lambda: logs(server), lambda log: "renewed certificates" in log, "the renewal")

    def test_an_agent_added_later_joins_the_running_server(self, cell):
        cell.compose("up", "--detach", "--scale", "agent=3")
        cell.wait_for_users(3 * USERS_EACH)
        cell.wait_until_healthy(*SERVICES)
        assert inspect(cell.container("certs"))["State"]["ExitCode"] == 0


class TestDask:
    @pytest.fixture(scope="class")
    @classmethod
    def cluster(cls, launch):
        light = {"WHITTLE_EDGE_CAMERAS": "2", "WHITTLE_EDGE_PACE": "0.2"}
        with launch(light, DASK, ["cameras", "prometheus"]) as stack:
            yield stack

    @staticmethod
    def metric(cluster, name):
        metrics = cluster.get("offload-server", 8000, "/metrics")
        return float(re.search(rf"^whittle_edge_{name} (\S+)", metrics, re.MULTILINE)[1])

    def film(self, cluster):
        """Until the cameras have run to their end, and the edge has done batches for them."""
        cameras, done = cluster.container("cameras"), 'batches_total{outcome="done"}'
        before = self.metric(cluster, done)
        docker("start", cameras)
        assert docker("wait", cameras) == "0", logs(cameras)
        assert re.search(r" [1-9]\d* of \d+ tiles offloaded$", logs(cameras).strip())
        assert self.metric(cluster, done) > before

    def test_cameras_have_tiles_processed_by_the_worker_containers(self, cluster):
        self.film(cluster)
        for service, count in (("dask-worker", 1), ("offload-server", 0)):
            for container in cluster.containers(service):
                assert docker("top", container).count("edge-worker") == count

    def test_prometheus_scrapes_this_cell(self, cluster):
        ready = 'whittle_edge_servers_ready{instance="offload-server:8000"}'
        cluster.wait_for_value(ready, (2.0).__eq__)

    def test_without_workers_the_station_is_unhealthy_but_alive(self, cluster):
        station, workers = cluster.container("offload-server"), cluster.containers("dask-worker")
        started_at = inspect(station)["State"]["StartedAt"]
        docker("kill", *workers)
        try:
            wait_until(
                lambda: inspect(station)["State"]["Health"]["Status"], "unhealthy".__eq__, "it"
            )
            in_container(
                station, "python", "deploy/health_check.py", "--liveness", "127.0.0.1:50051"
            )
        finally:
            docker("start", *workers)
        cluster.wait_until_healthy("offload-server", "dask-worker")
        assert inspect(station)["State"]["StartedAt"] == started_at

    def test_the_workers_return_after_the_scheduler_crashes(self, cluster):
        scheduler, workers = cluster.container("dask-scheduler"), cluster.containers("dask-worker")
        # From inside, since the engine takes `docker kill` for a wish that it stay down.
        attempt("docker", "exec", scheduler, "sh", "-c", "kill -9 $(cat /proc/1/task/1/children)")
        wait_until(lambda: [inspect(w)["RestartCount"] for w in workers], all, "their restarts")
        wait_until(lambda: self.metric(cluster, "servers_ready"), (2.0).__eq__, "both workers")
        self.film(cluster)

    def test_nothing_runs_as_root(self, cluster):
        assert_nothing_runs_as_root(cluster)

    def test_every_container_stops_in_time_with_status_0(self, cluster):
        assert_stops_cleanly(cluster)


class TestRadio:
    STATION = '{instance="radio-station:8000"}'

    @pytest.fixture(scope="class")
    @classmethod
    def cell(cls, launch):
        light = {"WHITTLE_EDGE_AGENTS": "1", "WHITTLE_EDGE_SHUTDOWN_GRACE": "20"}
        with launch(light, RADIO) as stack:
            yield stack

    def test_the_cameras_frames_are_classified_in_time_and_shown(self, cell):
        cell.wait_for_value("whittle_edge_agents_connected" + self.STATION, (4.0).__eq__)
        on_time = self.STATION.replace("}", ',outcome="completed"}')
        cell.wait_for_value("whittle_edge_tasks_total" + on_time, (20.0).__lt__)
        state = page_state(cell, "radio-station")
        assert state["users"] == 4 and state["completed"] > 20
        assert "the workers serve resnet18" in logs(cell.container("radio-station"))

    def test_the_cameras_have_no_way_to_the_station_but_the_link(self, cell):
        connected, link = (
            "whittle_edge_agents_connected" + self.STATION,
            cell.container("radio-link"),
        )
        docker("kill", link)
        cell.wait_for_value(connected, (0.0).__eq__)
        docker("start", link)
        cell.wait_for_value(connected, (4.0).__eq__)

    def test_the_engine_waits_for_longer_than_the_drain(self, cell):
        assert inspect(cell.container("radio-station"))["Config"]["StopTimeout"] > 20 + 3

    def test_nothing_runs_as_root(self, cell):
        assert_nothing_runs_as_root(cell)

    def test_every_container_stops_in_time(self, cell):
        assert_stops_cleanly(cell, interrupted="radio-cameras")


class TestCity:
    USERS = 12

    @pytest.fixture(scope="class")
    @classmethod
    def city(cls, launch):
        light = {"WHITTLE_EDGE_COUNT": str(cls.USERS), "WHITTLE_EDGE_SPEED_MPS": "10,20"}
        with launch(light, CITY, ["city-prometheus"]) as stack:
            stack.prometheus = "city-prometheus"
            yield stack

    def test_all_three_stations_are_scraped_and_serve_users_that_hand_over(self, city):
        city.wait_for_value("count(whittle_edge_grants_total > 0)", (3.0).__eq__)
        city.wait_for_value("sum(whittle_edge_agents_connected)", float(self.USERS).__eq__)
        travellers = city.container("travellers")
        wait_until(lambda: logs(travellers).count("joined "), (2 * self.USERS).__lt__, "handovers")
        assert_nothing_runs_as_root(city)

    def test_users_go_to_the_neighbours_of_a_dead_station_and_come_back(self, city):
        north, users = city.container("station-north"), "whittle_edge_agents_connected"
        docker("kill", north)
        city.wait_for_value("sum(up)", (2.0).__eq__)
        city.wait_for_value(f"sum({users} and up == 1)", float(self.USERS).__eq__)
        docker("start", north)
        city.wait_for_value(users + '{instance="station-north:8000"}', (0.0).__lt__)

    def test_every_container_stops_in_time_with_status_0(self, city):
        assert_stops_cleanly(city)
