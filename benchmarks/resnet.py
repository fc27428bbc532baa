"""The handler and the frames of the benchmark `resnet`. Every contestant runs this same code."""

import os

import numpy as np

from whittle_edge import handler


@handler("resnet", batch=8, on_device=False)
class ResNet:
    def __init__(self):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._network = onnxruntime.InferenceSession(os.environ["BENCH_MODEL"], options)

    def __call__(self, frames):
        return self._network.run(None, {"image": np.stack(frames)})[0].argmax(axis=1).tolist()


def frame(number):
    return np.random.default_rng(number).integers(0, 256, (224, 224, 3), np.uint8)
