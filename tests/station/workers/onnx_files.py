"""Small ONNX files, written in ONNX's own text form."""

import onnx
import onnx.parser


def write_model(path, graph):
    """Atomically, as a careful operator would."""
    header = '<ir_version: 8, opset_import: ["": 17, "ai.onnx.ml": 3]>'
    draft = path.with_name(".draft")
    draft.write_bytes(onnx.parser.parse_model(f"{header} graph {graph}").SerializeToString())
    return draft.replace(path)


def write_scaler(path, factor):
    """y = factor * x, both float32 [-1, 3]."""
    graph = "(float[N,3] x) => (float[N,3] y) <float k = {%s}> { y = Mul(x, k) }"
    return write_model(path, graph % float(factor))
