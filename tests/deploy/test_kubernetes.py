"""The Kubernetes manifests fit the schemas, each other and the programs that they start."""

import copy
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from bs_server.cli import command as server_command
from bs_server.workers.pool import SET_UP_S
from user_agent.cli import command as agent_command

FOLDER = Path(__file__).parents[2] / "deploy" / "kubernetes"
RESOURCES = {
    f"{resource['kind']}/{resource['metadata']['name']}": resource
    for file in sorted(FOLDER.glob("*.yaml"))
    for resource in yaml.safe_load_all(file.read_text())
}
PROGRAMS = {"Deployment/bs-server": server_command, "StatefulSet/agent": agent_command}


def container_of(workload):
    (container,) = workload["spec"]["template"]["spec"]["containers"]
    return container


@pytest.mark.parametrize("version", ["1.27", "1.37"])
@pytest.mark.parametrize("name", RESOURCES)
def test_a_manifest_fits_the_strict_schema(name, version):
    assert kubernetes_validate.validate(RESOURCES[name], version, strict=True) == version


@pytest.mark.parametrize(
    "mistake", [{"readynessProbe": {}}, {"livenessProbe": {"grpc": {"port": "grpc"}}}]
)
def test_the_schema_check_refuses_a_misspelt_field_and_a_wrong_type(mistake):
    server = copy.deepcopy(RESOURCES["Deployment/bs-server"])
    container_of(server).update(mistake)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(server, "1.37", strict=True)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_workload_and_its_service_select_its_pods(name):
    workload = RESOURCES[name]
    labels = workload["spec"]["template"]["metadata"]["labels"].items()
    service = RESOURCES[f"Service/{workload['metadata']['name']}"]
    assert workload["spec"]["selector"]["matchLabels"].items() <= labels
    assert service["spec"]["selector"].items() <= labels


@pytest.mark.parametrize(("name", "program"), PROGRAMS.items())
def test_a_container_sets_only_flags_and_variables_that_its_program_has(name, program):
    container = container_of(RESOURCES[name])
    executable, *arguments = container["command"]
    assert executable == program.name
    assert set(arguments[::2]) <= {flag for option in program.params for flag in option.opts}
    variables = {variable["name"] for variable in container["env"]}
    assert variables <= {option.envvar for option in program.params}


def test_agents_and_probes_use_the_port_on_which_the_server_listens():
    server = container_of(RESOURCES["Deployment/bs-server"])
    agent = container_of(RESOURCES["StatefulSet/agent"])
    port = int(server["command"][server["command"].index("--listen") + 1].rpartition(":")[2])
    service_ports = RESOURCES["Service/bs-server"]["spec"]["ports"]

    assert {"name": "grpc", "containerPort": port} in server["ports"]
    assert {"name": "grpc", "port": port, "targetPort": "grpc"} in service_ports
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert server[probe]["grpc"]["port"] == port
    assert f"bs-server:{port}" in agent["command"]
    assert f":{port:04X} 01 " in agent["readinessProbe"]["exec"]["command"]


def test_only_readiness_follows_the_workers_and_the_time_limits_fit_the_station():
    workload = RESOURCES["Deployment/bs-server"]
    server = container_of(workload)
    asked = [
        server[f"{kind}Probe"]["grpc"]["service"] for kind in ("startup", "liveness", "readiness")
    ]
    assert asked == ["liveness", "liveness", "readiness"]
    startup = server["startupProbe"]
    assert startup["periodSeconds"] * startup["failureThreshold"] > SET_UP_S
    (grace,) = (each["value"] for each in server["env"] if each["name"].endswith("SHUTDOWN_GRACE"))
    assert workload["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] >= float(grace) + 3
