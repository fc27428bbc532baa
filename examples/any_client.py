"""Call one served model with an Agent, tritonclient and curl, and compare each with ONNX Runtime.

    pip install '.[onnx]' 'tritonclient[grpc,http]' huggingface-hub onnx safetensors
    python examples/resnet18.py models
    bs-server --models models --servers 1 --http 127.0.0.1:8080 &
    python examples/any_client.py models/resnet18.onnx

Only the comparison reads the model's file. None of the clients needs it.
"""

import argparse
import json
import subprocess
import sys

import numpy as np
import onnxruntime
import tritonclient.grpc
import tritonclient.http

from whittle_edge import Agent


def by_agent(address, image):
    with Agent(address, id="camera-1") as agent:
        outcome = agent.submit_blocking("resnet18", [{"image": image}], deadline_s=10)
    return outcome.results[0]["logits"]


def by_tritonclient(triton, address, image):
    tensor = triton.InferInput("image", image.shape, "FP32").set_data_from_numpy(image)
    with triton.InferenceServerClient(address) as client:
        return client.infer("resnet18", [tensor]).as_numpy("logits")


def by_curl(address, image):
    tensor = {"name": "image", "datatype": "FP32", "shape": image.shape, "data": image.tolist()}
    url = f"http://{address}/v2/models/resnet18/infer"
    command = ["curl", "--silent", "--show-error", "--fail-with-body", "--data", "@-", url]
    answer = subprocess.check_output(command, input=json.dumps({"inputs": [tensor]}), text=True)
    (logits,) = json.loads(answer)["outputs"]
    return np.reshape(logits["data"], logits["shape"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", help="the resnet18.onnx that the station serves")
    parser.add_argument("--server", default="127.0.0.1:50051", help="the station's --listen")
    parser.add_argument("--http", default="127.0.0.1:8080", help="the station's --http")
    flags = parser.parse_args()

    image = np.random.default_rng(0).standard_normal((1, 3, 224, 224), np.float32)
    (own,) = onnxruntime.InferenceSession(flags.model).run(["logits"], {"image": image})
    answers = {
        "ONNX Runtime": own,
        "Agent": by_agent(flags.server, image),
        "tritonclient, gRPC": by_tritonclient(tritonclient.grpc, flags.server, image),
        "tritonclient, HTTP": by_tritonclient(tritonclient.http, flags.http, image),
        "curl": by_curl(flags.http, image),
    }
    for client, logits in answers.items():
        print(f"{client:<20}class {logits.argmax():<5}off by {np.abs(logits - own).max():.1e}")
    if not all(np.allclose(logits, own, rtol=0, atol=1e-4) for logits in answers.values()):
        sys.exit("the answers differ; is the station serving this file?")


if __name__ == "__main__":
    main()
