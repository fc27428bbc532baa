"""Describes what the code on the path offers, as JSON that does not say where anything lives."""

import dataclasses
import importlib.util
import inspect
import json
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import ProxyHandler, build_opener

import click
import grpc
import yaml
from google.protobuf.descriptor_pb2 import FieldDescriptorProto
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import bs_server.cli
import user_agent.cli
import whittle_edge
import whittle_edge.cli
from tests.promises.records import INPUTS
from tests.support import PATIENCE_S, ROOT, Server, fetch, wait_for

PROGRAMS = {
    "whittle-edge": whittle_edge.cli,
    "bs-server": bs_server.cli,
    "user-agent": user_agent.cli,
}
SERVER = ("-m", "bs_server", "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0")
HANDLERS = Path(__file__).with_name("handlers.py")
APPLICATION = Path(__file__).with_name("application.py")

_SMALL = ("--users", 4, "--slots", 8)
_MAP = ("--sites", INPUTS / "sites.csv", "--devices", INPUTS / "devices.csv", "--slots", 8)
_FEW = ("--seeds", 2, "--jobs", 1)
JSON_COMMANDS = {
    "simulate": ("simulate", *_MAP),
    "run": ("run", *_SMALL),
    "compare": ("compare", *_MAP, *_FEW, "--policies", "edf", "--bounds", "--sweep", "alpha=1,5"),
    "loadtest": ("loadtest", *_SMALL),
    "reproduce": ("reproduce", *_SMALL, *_FEW, "--only", "energy-focus"),
}
_CITY = ("--hex-sites", 2, "--movement", "waypoint", "--battery-j", 1, "--cloud-price-mj", 1)
JSON_COMMANDS_SINCE_0_2 = {
    "simulate a city": ("simulate", *_SMALL, *_CITY),
    "compare a cell": ("compare", *_SMALL, *_FEW, "--policies", "edf,finish", "--bounds"),
    "inspect tasks": ("inspect", INPUTS / "tasks.csv"),
    "inspect sites": ("inspect", INPUTS / "sites.csv"),
}

_ROUTES = ("/", "/page.css", "/page.js", "/metrics", "/state.json", "/state.json?search=user")
_PROTOCOLS = ("__init__", "__call__", "__enter__", "__exit__", "__aenter__", "__aexit__")
_FOREIGN = ("builtins", "abc", "typing", "gymnasium", "pettingzoo")


def exports():
    modules = filter(importlib.util.find_spec, (f"whittle_edge{m}" for m in ("", ".gym", ".zoo")))
    offered = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in map(importlib.import_module, modules)
        for name in module.__all__
    }
    comparison = whittle_edge.compare(policies="edf", users=2, slots=2, seeds=1, jobs=1)
    offered["what compare returns"] = type(comparison)
    if hasattr(whittle_edge.Agent, "stats"):
        offered["what Agent.stats returns"] = type(whittle_edge.Agent("127.0.0.1:1").stats())
    found = {"whittle_edge.__version__": {"type": type(whittle_edge.__version__).__name__}}
    for name, value in offered.items():
        if inspect.isfunction(value):
            found |= _function(name, value)
        elif inspect.isclass(value):
            found |= _class(name, value, offered.values())
        elif isinstance(value, str | float | tuple):
            found[name] = {"value": repr(value)}
        else:
            found[name] = {}
    return found


def _function(name, function):
    found = {name: {"async": inspect.iscoroutinefunction(function)}}
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        facts = {"kind": argument.kind.name.lower()}
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            found[f"{name}({facts['kind']})"] = {}
            continue
        if argument.kind != argument.KEYWORD_ONLY:
            facts["position"] = position
        if argument.default is argument.empty:
            facts["required"] = True
        else:
            facts["default"] = _default(argument.default)
        found[f"{name}({argument.name})"] = facts
    return found


def _default(value):
    """A settings object is named only: its fields have their own entries, and may grow."""
    return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)


def _class(name, kind, exported):
    bases = [
        base.__name__
        for base in kind.__mro__[1:]
        if base.__module__.partition(".")[0] in ("builtins", "gymnasium", "pettingzoo")
        or any(base is other for other in exported)
    ]
    found = {name: {"is": dict.fromkeys(bases, True)}}
    for base in reversed(kind.__mro__):
        if base.__module__.partition(".")[0] in _FOREIGN:
            continue
        for member in vars(base):
            if member.startswith("_") and member not in _PROTOCOLS:
                continue
            value, path = getattr(kind, member), f"{name}.{member}"
            if inspect.isfunction(value) or inspect.ismethod(value):
                found |= _function(path, value)
                if member in getattr(kind, "__abstractmethods__", ()):
                    found[path]["required"] = True
            else:
                found[path] = {"attribute": True}
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if not field.name.startswith("_"):
            found[f"{name}.{field.name}"] = {"attribute": True, "field": True}
    return found


def flags():
    found = {}
    for program, module in PROGRAMS.items():
        commands = [value for value in vars(module).values() if isinstance(value, click.Command)]
        found |= _command(next(c for c in commands if c.name == program), program, None)
    return found


def _command(command, name, parent):
    context = click.Context(command, parent, **command.context_settings)
    found = {name: {}}
    for option in command.get_params(context):
        facts = {"takes": 0 if getattr(option, "is_flag", False) else option.nargs}
        if option.envvar:
            variables = [option.envvar] if isinstance(option.envvar, str) else option.envvar
            facts["variables"] = dict.fromkeys(variables, True)
        if facts["takes"] and isinstance(option.default, str | int | float):
            facts["default"] = option.default
        if isinstance(option.type, click.Choice):
            facts["choices"] = dict.fromkeys(option.type.choices, True)
        facts |= {trait: True for trait in ("multiple", "required") if getattr(option, trait)}
        found |= {f"{name} {flag}": facts for flag in sorted(option.opts + option.secondary_opts)}
    for word in command.list_commands(context) if isinstance(command, click.Group) else ():
        found |= _command(command.get_command(context, word), f"{name} {word}", context)
    return found


def compose_services():
    return {
        f"{file} {name}": {"profiles": service.get("profiles", [])}
        for file in ("docker-compose.yml", "docker-compose.tls.yml")
        for name, service in yaml.safe_load((ROOT / file).read_bytes())["services"].items()
    }


def keys(value, path=""):
    """Every path into a JSON value, with the types found there. A null has none."""
    if isinstance(value, dict):
        kind, parts = "object", [(f"{path}.{key}", item) for key, item in value.items()]
    elif isinstance(value, list):
        kind, parts = "array", [(f"{path}[]", item) for item in value]
    else:
        kind, parts = {str: "string", bool: "boolean"}.get(type(value), "number"), []
    found = {path or ".": {} if value is None else {kind: True}}
    for part, item in parts:
        for inner, kinds in keys(item, part).items():
            found[inner] = found.get(inner, {}) | kinds
    return found


def json_keys(processes, folder, command):
    if command == "bs-server":
        program = processes.start(
            "python", *SERVER, "--expect", 1, "--slots", 8, "--json", kind=Server
        ).ready()
        processes.start("python", "-m", "user_agent", "--server", program.address, "--id", "user")
    else:
        arguments = (
            "-m",
            "whittle_edge",
            *(JSON_COMMANDS | JSON_COMMANDS_SINCE_0_2)[command],
            "--json",
        )
        program = processes.start("python", *arguments, cwd=folder)
    assert program.wait() == 0, program.log
    return keys(json.loads(program.output))


def configured_cell(processes):
    """What a station prints, when it and its agent take their settings from files."""
    station = ("-m", "bs_server", "--config", INPUTS / "station.toml")
    server = processes.start("python", *station, kind=Server).ready()
    agent = ("-m", "user_agent", "--config", INPUTS / "agent.toml", "--server", server.address)
    assert (processes.start("python", *agent).wait(), server.wait()) == (0, 0), server.log
    return json.loads(server.output)


def busy_server(processes, plain=False):
    """A station with modelled users. Unless `plain`, it has also done real work."""
    work, watched = ((), ()) if plain else (("--handlers", HANDLERS), ("--metrics", "127.0.0.1:0"))
    cell = ("--pace", 0.05, "--servers", 2, *work)
    server = processes.start("python", *SERVER, *cell, kind=Server).ready()
    if not plain:
        application = processes.start("python", APPLICATION, server.address, "fills_batches")
        assert application.wait() == 0, application.log
    agent = ("-m", "user_agent", "--server", server.address, "--id", "user", "--count", 8)
    server.agent = processes.start("python", *agent, *watched)
    server.holds(8)
    return server


def metrics(server):
    return _series(fetch(server.page + "metrics"))


def agent_metrics(server):
    page = fetch(server.agent.says(r"metrics on (http://\S+)")[1])
    return _series(page.replace(server.address, "ADDRESS"))


def application_metrics():
    registry = CollectorRegistry()
    whittle_edge.Agent("127.0.0.1:1", id="camera", registry=registry)
    return _series(generate_latest(registry).decode())


def _series(page):
    """Each series of ours. Those named process_* are the client library's, and vary by system."""
    found = {}
    for family in text_string_to_metric_families(page):
        for sample in family.samples if family.name.startswith("whittle_edge_") else ():
            labels = ",".join(f"{key}={value}" for key, value in sorted(sample.labels.items()))
            found[f"{sample.name}{{{labels}}}"] = family.type
    return found


def routes(server):
    def content_type(route):
        url = urljoin(server.page, route)
        with build_opener(ProxyHandler({})).open(url, timeout=PATIENCE_S) as response:
            return response.headers.get_content_type()

    return {route: content_type(route) for route in _ROUTES}


def state_keys(server):
    def filled_state():
        state = json.loads(fetch(server.page + "state.json?user=user-0"))
        sampled = state["samples"] and all(keys(state["samples"]).values())
        told = "user" not in state or (state["user"] or {}).get("slots")
        return sampled and told and state["holders"] and state

    return keys(wait_for(filled_state))


def wire(server):
    """As the server itself describes it, by reflection."""
    options = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(server.address, options) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        found = {name: {} for name in sorted(database.get_services())}
        file = database.FindFileContainingSymbol("whittle_edge.v1.BaseStation")
    for service in file.service:
        for rpc in service.method:
            found[f"{file.package}.{service.name}.{rpc.name}"] = {
                "takes": "stream " * rpc.client_streaming + rpc.input_type,
                "returns": "stream " * rpc.server_streaming + rpc.output_type,
            }
    for message in file.message_type:
        found |= _message(f"{file.package}.{message.name}", message)
    return found


def _message(name, message):
    found = {name: {}}
    for field in message.field:
        oneof = message.oneof_decl[field.oneof_index] if field.HasField("oneof_index") else None
        found[f"{name}.{field.name}"] = {
            "number": field.number,
            "type": field.type_name or FieldDescriptorProto.Type.Name(field.type),
            "label": FieldDescriptorProto.Label.Name(field.label),
            "oneof": oneof and oneof.name,
        }
    for inner in message.nested_type:
        found |= _message(f"{name}.{inner.name}", inner)
    return found


OF_THE_CODE = {
    "exports": exports,
    "flags": flags,
    "compose": compose_services,
    "application-metrics": application_metrics,
}
OF_A_SERVER = {
    "metrics": metrics,
    "agent-metrics": agent_metrics,
    "routes": routes,
    "state": state_keys,
    "wire": wire,
}
SINCE_0_2 = ("application-metrics", "agent-metrics")
