"""Weak devices embed sentences with a real network: alone, and then with an edge server.

    pip install -e '.[embeddings]'
    python examples/embeddings.py

The network is Xenova/all-MiniLM-L6-v2 (Apache 2.0, 90 MB), fetched once from Hugging Face and run
by ONNX Runtime on one thread. A server loads this same file with --handlers.

A weak device is emulated in the open: it runs the same network, and then waits until the call has
taken --slowdown times its processor time. The edge's workers do not wait.
"""

import argparse
import asyncio
import contextlib
import logging
import random
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np

from whittle_edge import Agent, handler

try:
    import onnxruntime
    import tokenizers
    from huggingface_hub import hf_hub_download
except ImportError as error:
    sys.exit(f"{error}; this example needs: pip install -e '.[embeddings]'")

MODEL = "Xenova/all-MiniLM-L6-v2"
NO_SERVER = "127.0.0.1:1"
BATCH = 32
SHORTEST_S, LONGEST_S = 0.5, 1.5
"""Deadlines. A device's next job comes when the last one is due."""


def model_file(name):
    with contextlib.suppress(FileNotFoundError):
        return hf_hub_download(MODEL, name, local_files_only=True)
    return hf_hub_download(MODEL, name)


@handler("embed", batch=BATCH)
class Embed:
    slowdown = 1.0
    """Set in the devices' process alone."""

    def __init__(self):
        # A server is one core. By default each worker would take them all.
        tokenizers.set_max_threads(1)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.tokenizer = tokenizers.Tokenizer.from_file(model_file("tokenizer.json")).compile()
        self.network = onnxruntime.InferenceSession(model_file("onnx/model.onnx"), options)

    def __call__(self, sentences):
        """A unit vector of 384 numbers for each: the mean over its tokens."""
        began, cpu_began = time.monotonic(), time.thread_time()
        encodings = self.tokenizer.encode_batch(sentences, padding=tokenizers.Padding())
        tokens = np.array([encoding.ids for encoding in encodings], np.int64)
        mask = np.array([encoding.attention_mask for encoding in encodings], np.int64)
        inputs = {"input_ids": tokens, "attention_mask": mask, "token_type_ids": 0 * tokens}
        sums = (self.network.run(None, inputs)[0] * mask[..., None]).sum(axis=1, dtype=np.float32)
        if self.slowdown > 1:
            ends_at = began + self.slowdown * (time.thread_time() - cpu_began)
            time.sleep(max(ends_at - time.monotonic(), 0))
        return sums / np.linalg.norm(sums, axis=1, keepdims=True)


def make_sentence(rng):
    who = rng.choice(["The pump", "A delivery van", "The north gate", "Our oldest freezer"])
    what = rng.choice(["stopped", "was serviced", "made a loud noise", "ran hotter than usual"])
    when = rng.choice(["this morning", "after the storm", "during the night shift"])
    return f"{who} {what} {when}, says report {rng.randrange(1000)}."


def seconds_a_sentence():
    embed, rng, times = Embed(), random.Random(0), []
    for _ in range(5):
        began = time.thread_time()
        embed([make_sentence(rng) for _ in range(BATCH)])
        times.append((time.thread_time() - began) / BATCH)
    return float(np.median(times))


def make_jobs(number, sentences_per_s, options):
    """One device's (deadline, sentences). Sizes vary as those of documents do: most are small."""
    rng, jobs = random.Random(f"{options.seed} {number}"), []
    for _ in range(options.jobs):
        deadline_s = rng.uniform(SHORTEST_S, LONGEST_S)
        count = 1 + int(rng.expovariate(1) * sentences_per_s * deadline_s)
        words = random.Random(rng.random())
        jobs.append((deadline_s, [make_sentence(words) for _ in range(count)]))
    return jobs


async def work(device, jobs, start_at):
    outcomes = []
    for deadline_s, sentences in jobs:
        await asyncio.sleep(start_at - time.monotonic())
        outcomes.append(await device.submit("embed", sentences, deadline_s=deadline_s))
        start_at += deadline_s
    return outcomes


async def trial(address, workloads):
    """Returns how many deadlines were met, and how many sentences came from the edge."""
    async with contextlib.AsyncExitStack() as stack:
        names = (f"device-{number}" for number in range(len(workloads)))
        agents = (Agent(address, id=name, speedup=Embed.slowdown) for name in names)
        devices = [await stack.enter_async_context(agent) for agent in agents]
        # Each device gets to time a few sentences before it is counted.
        trial_run = [make_sentence(random.Random(n)) for n in range(8)]
        await asyncio.gather(*(d.submit("embed", trial_run, deadline_s=60) for d in devices))
        starts = time.monotonic() + np.linspace(0.5, 1.5, len(devices), endpoint=False)
        results = await asyncio.gather(*map(work, devices, workloads, starts.tolist()))
    outcomes = [outcome for result in results for outcome in result]
    return sum(o.on_time for o in outcomes), sum(o.offloaded for o in outcomes)


@contextlib.contextmanager
def server(servers):
    flags = ["--listen", "127.0.0.1:0", "--servers", str(servers), "--handlers", __file__]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "bs_server", *flags], **pipes) as process:
        try:
            for line in process.stderr:
                if listening := re.search(r"listening on (\S+):", line):
                    break
                print(line, end="", file=sys.stderr)
            else:
                sys.exit("the server did not start")
            threading.Thread(target=process.stderr.readlines, daemon=True).start()
            yield listening[1]
        finally:
            process.terminate()


async def main(options):
    sentence_s = seconds_a_sentence()
    Embed.slowdown = options.slowdown
    print(
        f"{options.devices} devices, {options.servers} at the edge. A sentence takes a server "
        f"{1000 * sentence_s:.1f} ms. A device runs the same network,\nand waits so as to take "
        f"{options.slowdown:g} times as long. A load of 1 is all that they could do together."
    )
    capacity = (options.servers + options.devices / options.slowdown) / sentence_s
    for load in options.loads:
        rate = load * capacity / options.devices
        workloads = [make_jobs(number, rate, options) for number in range(options.devices)]
        sizes = [len(sentences) for jobs in workloads for _, sentences in jobs]
        print(f"\nLoad {load:g}: {len(sizes)} jobs, {sum(sizes):,} sentences")
        edges = {
            "without the edge": contextlib.nullcontext(NO_SERVER),
            "with the edge": server(options.servers),
        }
        for label, edge in edges.items():
            with edge as address:
                met, offloaded = await trial(address, workloads)
            print(
                f"{label:<18}{met:>4} deadlines met ({met / len(sizes):>4.0%}), "
                f"{offloaded:>6,} sentences offloaded",
                flush=True,
            )


def above_zero(kind):
    def number(text):
        if not 0 < (value := kind(text)) < 1e6:
            raise ValueError
        return value

    number.__name__ = f"positive {kind.__name__}"
    return number


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog=Path(__file__).name, description=__doc__.split("\n")[0])
    whole, real = above_zero(int), above_zero(float)
    parser.add_argument("--devices", type=whole, default=8)
    parser.add_argument("--servers", type=whole, default=1, help="M; leave the devices a core")
    parser.add_argument("--slowdown", type=real, default=20, help="of a device beside a server")
    parser.add_argument("--loads", type=real, nargs="+", default=[0.6, 1.2])
    parser.add_argument("--jobs", type=whole, default=15, help="for each device; one a second")
    parser.add_argument("--seed", type=int, default=0)
    if (arguments := parser.parse_args()).slowdown < 1:
        parser.error("--slowdown must be 1 or more")
    logging.getLogger("whittle_edge").setLevel(logging.ERROR)
    asyncio.run(main(arguments))
