import pytest

from tests.station.inference.callers import HANDLERS, channel_to, start
from tests.station.workers.onnx_files import write_scaler
from tests.support import Processes


@pytest.fixture(scope="session")
def station(tmp_path_factory):
    """Serves tensor_handlers.py and the ONNX model `triple`. Its `channel` is open."""
    folder = tmp_path_factory.mktemp("station")
    (folder / "models").mkdir()
    write_scaler(folder / "models" / "triple.onnx", 3)
    with Processes(folder) as processes:
        server = start(processes, "--handlers", HANDLERS, "--models", folder / "models")
        with channel_to(server.address) as server.channel:
            yield server
