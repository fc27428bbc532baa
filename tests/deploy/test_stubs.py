"""What is generated from the .proto files is up to date, and runs on the oldest protobuf."""

import re

from tests.support import ROOT, execute

STAMP = re.compile(r"Python Version: (\S+)|Domain\.PUBLIC,[\s\d,]+")


def protoc(*arguments):
    done = execute("python", "-m", "grpc_tools.protoc", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stderr


def test_the_stubs_match_the_proto_file_whichever_compiler_stamped_them(tmp_path):
    outputs = (f"--python_out={tmp_path}", f"--pyi_out={tmp_path}")
    protoc("-Iwhittle_common/protocol=proto", "proto/whittle_edge.proto", *outputs)
    made = list(tmp_path.rglob("*.py*"))
    assert len(made) == 2
    for path in made:
        committed = (ROOT / "common" / path.relative_to(tmp_path)).read_text()
        assert STAMP.sub("", path.read_text()) == STAMP.sub("", committed), "run `make stubs`"


def test_the_stubs_are_stamped_with_the_lowest_protobuf_that_we_declare():
    stamp = STAMP.search((ROOT / "common/whittle_common/protocol/whittle_edge_pb2.py").read_text())
    assert f'"protobuf>={stamp[1]}"' in (ROOT / "pyproject.toml").read_text(), "run `make stubs`"


def test_the_inference_protocols_descriptor_matches_its_proto_file(tmp_path):
    protoc("-Iproto", "proto/open_inference.proto", "-o", tmp_path / "made")
    committed = ROOT / "bs_server/inference/open_inference.binpb"
    assert (tmp_path / "made").read_bytes() == committed.read_bytes(), "run `make stubs`"
