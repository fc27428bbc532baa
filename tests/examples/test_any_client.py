"""ResNet-18, served by one command. It needs tritonclient, so `make test-lowest` runs it."""

import pytest

from tests.station.inference.callers import start
from tests.support import ROOT, execute

pytest.importorskip("tritonclient")


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_every_client_gets_onnx_runtimes_own_answer(processes, tmp_path):
    written = execute("python", ROOT / "examples/resnet18.py", tmp_path / "models")
    assert written.returncode == 0, written.stderr
    server = start(processes, "--models", tmp_path / "models")
    places = ("--server", server.address, "--http", server.http)
    model = tmp_path / "models/resnet18.onnx"
    done = execute("python", ROOT / "examples/any_client.py", model, *places)
    assert done.returncode == 0, done.stderr
    lines = [line.split() for line in done.stdout.splitlines()]
    assert len(lines) == 5 and len({line[-4] for line in lines}) == 1
    assert max(float(line[-1]) for line in lines) < 1e-4
    counted = server.metrics()
    assert counted["inference_requests_total:200:http"] == 2
    assert counted["inference_requests_total:200:grpc"] == 1
