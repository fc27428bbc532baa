"""Writes docs/reference/ from the code: `python -m docs.generate`.

Flags come from the commands, settings from their classes, the API from signatures and docstrings,
and metrics from what running programs export.
"""

import contextlib
import dataclasses
import inspect
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import click
import griffe
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

import bs_server.cli
import user_agent.cli
import whittle_edge.cli
from harness.processes import ROOT, Processes, execute, fetch
from whittle_common.base import settings
from whittle_edge.sizing import workload

FOLDER = ROOT / "docs" / "reference"
_NOTICE = "<!-- Made from the code by `make docs`. Edit the code, not this page. -->"
_PUBLIC = ("whittle_edge", "whittle_edge.gym", "whittle_edge.zoo")
_HANDLERS = """from whittle_edge import handler
handler("example", on_device=False)(lambda item: item)
"""
# The values of these labels are the user's own.
_FREE_LABELS = ("agent", "station", "handler", "version", "certificate")


def text(words):
    """Help is plain text: mark its flags as code, and let nothing else pass for Markdown."""
    parts = re.split(r"(`[^`]*`|(?<![\w-])--[a-z][a-z-]*[a-z])", words or "")
    return "".join(
        f"`{part.strip('`')}`" if number % 2 else re.sub(r"([*<$\[\\])", r"\\\1", part)
        for number, part in enumerate(parts)
    )


def table(header, rows):
    if not rows:
        return ""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([" ".join(cell.split()).replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def commands():
    yield "# Commands"
    yield (
        "`--help` prints the same. Flags beat variables, which beat the file of `--config`. A "
        "flag's variable is `WHITTLE_EDGE_` and its name in capitals: `WHITTLE_EDGE_MAX_SHARE` "
        "for `--max-share`. Flags marked † have no variable. A command exits with 2 on a wrong "
        "setting or file, and with 1 if a run fails."
    )
    group = whittle_edge.cli.commands.commands
    yield from _command("bs-server", bs_server.cli.command)
    yield from _command("user-agent", user_agent.cli.command)
    for name, command in group.items():
        yield from _command(f"whittle-edge {name}", command)


def _command(name, command):
    yield f"## {name}"
    yield text(inspect.cleandoc(command.help))
    yield f"```sh\n{command.example}\n```"
    scenario = {field.name: field for field in dataclasses.fields(whittle_edge.Scenario)}
    topics, shared = {"Options": []}, []
    for flag in command.params:
        if not (record := flag.get_help_record(click.Context(command))):
            continue
        if flag.name in scenario and flag.help.startswith(scenario[flag.name].metadata["help"]):
            shared.append(flag.name)
        else:
            meaning = re.sub(r"\s*\[default: (.*)\]", r" Default: \1.", record[1])
            row = (f"`{record[0]}`{'' if flag.envvar else ' †'}", text(meaning))
            topics.setdefault(getattr(flag, "topic", "Options"), []).append(row)
    for topic, rows in topics.items():
        yield table((topic, "Meaning"), rows)
    others = [key for key in scenario if key not in shared]
    listed = ", ".join(f"`{settings.flag_of(key)}`" for key in min(shared, others, key=len))
    if len(shared) > len(others):
        but = f" but {listed}" if others else ""
        yield f"It also takes every [scenario setting](settings.md){but}."
    elif shared:
        yield f"It also takes these [scenario settings](settings.md): {listed}."


def scenario_settings():
    yield "# Scenario settings"
    yield (
        "Each has four spellings: the keyword `cpu_ghz` of `Scenario`, `simulate`, `run` and "
        "`compare`; the same key in a file for `--config`; the flag `--cpu-ghz`; and the variable "
        "`WHITTLE_EDGE_CPU_GHZ`. The [glossary](../glossary.md#symbols) has the paper's symbols."
    )
    kind, topics = whittle_edge.Scenario, {}
    for field in dataclasses.fields(kind):
        topics.setdefault(kind.topic(field.name), []).append(field)
    for topic, fields in topics.items():
        yield f"## {topic}"
        yield _settings(kind, fields)


def workload_file():
    yield "# Workload file"
    yield "The keys of the TOML file that [`plan` and `loadtest`](../sizing.md) take."
    for title, kind in (
        ("The top of the file", workload.Workload),
        ("`[[devices]]`", workload.Kind),
        ("`[link]`", workload.LinkSettings),
        ("`[slow_spell]`", workload.SlowSpell),
    ):
        yield f"## {title}"
        yield text(inspect.getdoc(kind))
        yield _settings(kind, dataclasses.fields(kind))
    stage = ", ".join(f"`{field.name}`" for field in dataclasses.fields(workload.Stage))
    yield f"## `[[devices.then]]`\n\nA later stage takes these keys of `[[devices]]`: {stage}."


def _settings(kind, fields):
    rows = []
    for field in fields:
        meaning = field.metadata["help"]
        for need in field.metadata["needs"]:
            meaning += f" No effect {need.otherwise}."
        default = field.default if isinstance(field.default, tuple) else (field.default,)
        shown = [value for value in default if isinstance(value, str | float | int)]
        shown = [f"{v:g}" if isinstance(v, float) else str(v).lower() for v in shown]
        rows.append((f"`{field.name}`", ", ".join(shown), text(meaning), _values(kind, field.name)))
    return table(("Key", "Default", "Meaning", "Values"), rows)


def _values(kind, name):
    """In the words with which the setting refuses a wrong value."""
    if choices := kind.choices(name):
        return ", ".join(f"`{choice}`" for choice in choices)
    described = settings._describe(settings.required_type(settings._field_types(kind)[name]))
    if described.endswith("text") or described.startswith("pairs"):
        return ""
    described = re.sub(r"at least (\S+) and at most ([^)]+)", r"\1 to \2", described)
    described = re.sub(r"a finite number \((.*)\)", r"\1", described)
    return re.sub(r"\b1((?:,000){3,})", lambda large: f"1e{large[1].count('0')}", described)


def api():
    yield "# Python API"
    yield "Only the names on this page are public."
    loader = griffe.GriffeLoader(search_paths=[ROOT, ROOT / "common"], allow_inspection=False)
    for package in ("whittle_common", "user_agent", "whittle_edge"):
        loader.load(package)
    sources, described = loader.modules_collection, {}
    for module in _PUBLIC:
        yield f"## `{module}`"
        names = sorted(import_module(module).__all__, key=lambda name: (name.lower(), name))
        constants = []
        for name in names:
            member, value = sources[module][name], getattr(import_module(module), name)
            if member.is_attribute:
                shown = repr(value) if isinstance(value, str | float | tuple) else member.value
                constants.append((f"`{name}`", f"`{shown}`. {_doc(member)}"))
            else:
                described[member.canonical_path] = member
                yield from _definition(name, member, value)
        yield f"### Constants of `{module}`" * bool(constants)
        yield table(("Name", "Is"), constants)
    yield "## Objects that you are given\n\nThe names above return these. You never import them."
    waiting = list(described.values())
    for member in waiting:
        for path in _returned(member):
            with contextlib.suppress(KeyError, griffe.AliasResolutionError):
                if (kind := sources[path]).is_class and kind.canonical_path not in described:
                    described[kind.canonical_path] = kind
                    waiting.append(kind)
                    yield from _definition(kind.name, kind, None)


def _public(kind):
    """A member whose docstring begins with "Internal." is not for users, whatever its name."""
    return {
        name: inner
        for name, inner in kind.all_members.items()
        if not (name.startswith("_") or _doc(inner).startswith("Internal."))
    }


def _returned(member):
    """The paths of all names in what a function returns, or in a class's public members."""
    if member.is_class:
        return [path for inner in _public(member).values() for path in _returned(inner)]
    kind = member.returns if member.is_function else member.annotation
    parts = kind.iterate(flat=True) if isinstance(kind, griffe.Expr) else ()
    return [part.canonical_path for part in parts if isinstance(part, griffe.ExprName)]


def _doc(member):
    """A docstring, with its `Args:` as a table."""
    parts = []
    for section in member.docstring.parse("google", warnings=False) if member.docstring else ():
        if isinstance(section.value, str):
            parts.append(text(section.value))
        else:
            rows = [(getattr(e, "name", "") or e.annotation, e.description) for e in section.value]
            header = (section.kind.value.capitalize(), "Meaning")
            parts.append(table(header, [(f"`{name}`", text(words)) for name, words in rows]))
    return "\n\n".join(parts)


def _definition(name, member, value):
    yield f"### `{name}`"
    if member.is_function:
        yield f"{_signature(name, member)}\n\n{_doc(member)}"
        return
    public = _public(member)
    if inspect.isclass(value) and issubclass(value, settings.Settings):
        yield _doc(member)
        if value is whittle_edge.Scenario:
            yield "Its keywords are the [scenario settings](settings.md)."
        else:
            yield _settings(value, dataclasses.fields(value))
        public = {"replace": public["replace"]}
    else:
        made_by_users = value is not None and name not in ("Result", "Outcome", "TaskView")
        if made_by_users and "__init__" in member.members:
            yield _signature(name, member["__init__"], returns=False)
            yield f"{_doc(member)}\n\n{_doc(member['__init__'])}"
        else:
            yield _doc(member)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield f"A kind of {' and of '.join(f'`{base.__name__}`' for base in value.__bases__)}."
    if fields := [field for field in public.values() if field.is_attribute and _is_told(field)]:
        rows = [(f"`{f.name}`", f"`{f.annotation}`" * bool(f.annotation), _doc(f)) for f in fields]
        yield table(("Attribute", "Type", "Meaning"), rows)
    for key, method in public.items():
        if method.is_function:
            yield f"#### `{name}.{key}`\n\n{_signature(key, method)}\n\n{_doc(method)}"


def _is_told(field):
    return field.annotation is not None or field.docstring is not None


def _signature(name, function, returns=True):
    parts, starred = [], False
    for argument in function.parameters:
        stars = {"var_positional": "*", "var_keyword": "**"}.get(argument.kind.name, "")
        if argument.kind.name == "keyword_only" and not starred:
            parts.append("*")
        starred |= argument.kind.name in ("keyword_only", "var_positional")
        kind = f": {argument.annotation}" * (argument.annotation is not None)
        default = f" = {argument.default}" * (argument.default is not None and not stars)
        if argument.name not in ("self", "cls"):
            parts.append(f"{stars}{argument.name}{kind}{default}")
    listed = ", ".join(parts)
    if len(listed) > 60:
        listed = "".join(f"\n    {part}," for part in parts) + "\n"
    result = f" -> {function.returns}" * returns
    return f"```python\n{'async ' * ('async' in function.labels)}{name}({listed}){result}\n```"


def metrics():
    yield "# Metrics"
    yield (
        "In Prometheus's text format. Totals start at zero with each process. On Linux both "
        "programs also export the standard `process_*` metrics."
    )
    for (title, how), page in zip(
        (
            ("A station", "`bs-server --metrics HOST:PORT` serves these at `/metrics`."),
            ("Modelled users", "`user-agent --metrics HOST:PORT` serves these at `/metrics`."),
            ("An application", "`Agent(registry=...)` adds these to your own registry."),
        ),
        _scraped(),
        strict=True,
    ):
        families = [f for f in text_string_to_metric_families(page) if "whittle_edge" in f.name]
        rows = [_metric(family) for family in families]
        yield f"## {title}\n\n{how}"
        yield table(("Metric", "Type", "Meaning"), rows)


def _metric(family):
    labels = {}
    for sample in family.samples:
        for label, value in sample.labels.items():
            labels.setdefault(label, set()).add(value)
    labels.pop("le", None)
    name = family.name + "_total" * (family.type == "counter")
    meaning = text(family.documentation)
    parts = []
    for label, values in labels.items():
        known = ", ".join(f"`{value}`" for value in sorted(values))
        parts.append(f"`{label}`" + f" ({known})" * (label not in _FREE_LABELS))
    meaning += f" By {' and '.join(parts)}." * bool(parts)
    return f"`{name}`", family.type, meaning


def _scraped():
    """The pages of a cell under TLS that has done real work, so that every label has a value."""
    with tempfile.TemporaryDirectory() as name, Processes(folder := Path(name)) as processes:
        execute("whittle-edge", "certs", "--out", folder).check_returncode()
        (handlers := folder / "example.py").write_text(_HANDLERS, encoding="utf-8")
        tls = ("--tls-cert", folder / "server.pem", "--tls-key", folder / "server.key")
        station = processes.server("--servers", 1, "--handlers", handlers, *tls)
        trust, registry = folder / "ca.pem", CollectorRegistry()
        exec(_HANDLERS)
        with whittle_edge.Agent(station.address, id="app", tls_ca=trust, registry=registry) as app:
            app.submit_blocking("example", [0], deadline_s=60)
        flags = ("--tls-ca", trust, "--metrics", "127.0.0.1:0")
        agent = processes.agent(station.address, "user", *flags)
        agent_page = fetch(agent.says(r"metrics on (http://\S+)")[1])
        return fetch(station.page + "metrics"), agent_page, generate_latest(registry).decode()


PAGES = {
    "api": api,
    "commands": commands,
    "settings": scenario_settings,
    "workload": workload_file,
    "metrics": metrics,
}


def main(folder=FOLDER):
    Path(folder).mkdir(exist_ok=True)
    for name, parts in PAGES.items():
        page = "\n\n".join(part.strip() for part in (_NOTICE, *parts()) if part.strip())
        Path(folder, f"{name}.md").write_text(page + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
