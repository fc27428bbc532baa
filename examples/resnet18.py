"""Write ResNet-18 as an ONNX file, for `bs-server --models`. It needs no PyTorch.

    pip install huggingface-hub onnx safetensors
    python examples/resnet18.py models
    bs-server --models models

The weights (47 MB, Apache 2.0) are timm/resnet18.a1_in1k, by Ross Wightman, from Hugging Face. The
model takes "image", float32 [N, 3, 224, 224] normalised as for ImageNet, and gives "logits",
[N, 1000]. With --frames it takes a camera's own pixels, uint8 [N, 224, 224, 3] in RGB order, which
are a quarter of the bytes.
"""

import argparse
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file

MEAN, DEVIATION = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]


class Graph:
    """Each method adds a layer and returns the name of its output."""

    def __init__(self, weights):
        self.weights, self.nodes, self.constants = weights, [], []

    def add(self, operator, *inputs, output=None, **attributes):
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        output = output or f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def constant(self, array):
        name = f"constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(array, np.float32), name))
        return name

    def normalised_convolution(self, x, convolution, norm, stride):
        kernel = self.weights[f"{convolution}.weight"]
        x = self.add("Conv", x, kernel, strides=[stride] * 2, pads=[kernel.shape[-1] // 2] * 4)
        parts = ("weight", "bias", "running_mean", "running_var")
        return self.add("BatchNormalization", x, *(self.weights[f"{norm}.{p}"] for p in parts))

    def block(self, x, name, stride):
        y = self.normalised_convolution(x, f"{name}.conv1", f"{name}.bn1", stride)
        y = self.normalised_convolution(self.add("Relu", y), f"{name}.conv2", f"{name}.bn2", 1)
        if stride > 1:
            x = self.normalised_convolution(x, f"{name}.downsample.0", f"{name}.downsample.1", 2)
        return self.add("Relu", self.add("Add", x, y))


def resnet18(weights, takes_frames):
    graph, x = Graph(weights), "image"
    kind, shape = TensorProto.FLOAT, ["batch", 3, 224, 224]
    if takes_frames:
        kind, shape = TensorProto.UINT8, ["batch", 224, 224, 3]
        x = graph.add("Sub", graph.add("Cast", x, to=TensorProto.FLOAT), 255 * np.array(MEAN))
        x = graph.add("Div", x, 255 * np.array(DEVIATION))
        x = graph.add("Transpose", x, perm=[0, 3, 1, 2])
    x = graph.add("Relu", graph.normalised_convolution(x, "conv1", "bn1", 2))
    x = graph.add("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for layer in (1, 2, 3, 4):
        x = graph.block(x, f"layer{layer}.0", 1 if layer == 1 else 2)
        x = graph.block(x, f"layer{layer}.1", 1)
    x = graph.add("Flatten", graph.add("GlobalAveragePool", x))
    graph.add("Gemm", x, weights["fc.weight"], weights["fc.bias"], transB=1, output="logits")
    image = helper.make_tensor_value_info("image", kind, shape)
    logits = helper.make_tensor_value_info("logits", TensorProto.FLOAT, ["batch", 1000])
    whole = helper.make_graph(graph.nodes, "resnet18", [image], [logits], graph.constants)
    return helper.make_model(whole, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", action="store_true", help="take uint8 [N, 224, 224, 3]")
    options = parser.parse_args()
    weights = load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
    options.folder.mkdir(parents=True, exist_ok=True)
    # A station that is serving the folder must never see half a file.
    draft = options.folder / ".resnet18.onnx"
    draft.write_bytes(resnet18(weights, options.frames).SerializeToString())
    print(draft.replace(options.folder / "resnet18.onnx"))


if __name__ == "__main__":
    main()
