"""The example with a pretrained network, in processes of its own: every Agent would build it."""

import re

import numpy as np
import pytest

from tests.support import ROOT, execute, free_port

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

EXAMPLES = ROOT / "examples"
SENTENCES = [
    "A dog runs across the park.",
    "A puppy is playing outside on the grass.",
    "Interest rates rose again last quarter.",
    "",
    "Zażółć gęślą jaźń 🙂",
    "very " * 600 + "long",
]
APPLICATION = f"""
import sys
import numpy as np
import embeddings
from whittle_edge import Agent

embeddings.Embed.slowdown = 20
with Agent(sys.argv[1]) as agent:
    outcome = agent.submit_blocking("embed", {SENTENCES!r} * int(sys.argv[2]), deadline_s=300)
np.savez(sys.argv[3], vectors=outcome.results, sources=outcome.sources)
"""


def embed(address, repeats, file):
    done = execute("python", "-c", APPLICATION, address, repeats, file, cwd=EXAMPLES)
    assert done.returncode == 0, done.stderr
    saved = np.load(file)
    return saved["vectors"].reshape(repeats, len(SENTENCES), 384), saved["sources"]


def test_edge_and_device_give_the_same_answers(processes, tmp_path):
    (alone,), sources = embed(f"127.0.0.1:{free_port()}", 1, tmp_path / "alone.npz")
    assert set(sources) == {"device"}
    dog, puppy, rates = alone[:3]
    assert dog @ puppy > dog @ rates + 0.3

    edge = processes.server("--handlers", EXAMPLES / "embeddings.py", "--servers", 1)
    helped, sources = embed(edge.address, 8, tmp_path / "helped.npz")
    assert (sources.reshape(8, -1) == "edge").any(axis=0).all()
    # Batches differ in their padding, and so sums in their order.
    assert helped.dtype == np.float32 and np.abs(helped - alone).max() < 1e-5


def test_one_command_compares_devices_with_and_without_the_edge():
    flags = ("--devices", 2, "--jobs", 2, "--loads", 0.3)
    done = execute("python", EXAMPLES / "embeddings.py", *flags)
    assert done.returncode == 0, done.stderr
    assert "waits so as to take 20 times as long" in done.stdout
    rows = re.findall(r"^(.*?) +\d deadlines met .* ([\d,]+) sentences off", done.stdout, re.M)
    assert {label: offloaded != "0" for label, offloaded in rows} == {
        "without the edge": False,
        "with the edge": True,
    }
