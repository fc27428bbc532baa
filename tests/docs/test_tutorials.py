"""Follows each tutorial word for word, and compares what it shows with what comes."""

import contextlib
import os
import re
import socket
import subprocess

import pytest

from harness.processes import PROGRAMS, ROOT, free_port, wait_for
from tests.docs.pages import TUTORIALS, blocks, prose


class Reader:
    """Does what a tutorial's blocks say, in one folder, with free ports for those that it names."""

    def __init__(self, folder, processes):
        self.folder, self.processes, self.ports = folder, processes, {}
        (folder / "examples").symlink_to(ROOT / "examples")
        self.environment = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}

    def follow(self, block):
        """Returns what the block printed."""
        text = re.sub(r"127\.0\.0\.1:\d+", self.free_address, block.text)
        if block.file:
            block.save(self.folder, text)
            return ""
        if block.language == "python":
            return self.shell(f"python {block.save(self.folder, text)}")
        commands = text.replace("\\\n", " ").splitlines() if block.language == "sh" else ()
        return "".join(map(self.command, commands))

    def free_address(self, named):
        if named[0] not in self.ports:
            with contextlib.ExitStack() as taken:
                for port in self.ports.values():
                    with contextlib.suppress(OSError):
                        taken.enter_context(socket.create_server(("127.0.0.1", port)))
                self.ports[named[0]] = free_port()
        return f"127.0.0.1:{self.ports[named[0]]}"

    def command(self, line):
        if not line.endswith("&"):
            return self.shell(line)
        program = self.processes.start(*line.removesuffix("&").split(), cwd=self.folder)
        wait_for(lambda: program.poll() is not None or "listening" in program.log + program.output)
        assert program.poll() is None, program.log
        return ""

    def shell(self, line):
        place = {"cwd": self.folder, "env": self.environment}
        done = subprocess.run(line, shell=True, capture_output=True, text=True, **place)
        assert done.returncode == 0, f"{line}\n{done.stderr}"
        return done.stdout


def lines(text, timed):
    """Figures that come from a real clock differ from run to run."""
    text = re.sub(r"\d[\d,.]*", "0", text) if timed else text
    return [" ".join(line.split()) for line in text.splitlines() if line.strip("─ .")]


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_tutorial_gives_what_it_shows(page, processes, tmp_path):
    (folder := tmp_path / "work").mkdir()
    reader, printed = Reader(folder, processes), ""
    for block in blocks(page):
        if block.language == "text":
            timed = block.remark == "timed"
            shown = lines(block.text, timed)
            assert [line for line in shown if line not in lines(printed, timed)] == [], printed
        elif block.remark != "not run":
            printed = reader.follow(block)
    for picture in re.findall(r"`([\w/-]+\.png)`", prose(page)):
        assert (folder / picture).is_file()
