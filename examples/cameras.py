"""Weak cameras find the outlines in their frames: alone, then with a few edge servers.

python examples/cameras.py --policies finish,whittle
"""

import argparse
import asyncio
import contextlib
import logging
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import tiles

from whittle_edge import Agent

NO_SERVER = "127.0.0.1:1"


async def camera(server, number, options):
    """Film for a while. Returns (met its deadline, tiles, tiles offloaded) per frame."""
    rng = np.random.default_rng([options.seed, number])
    frames = []
    async with Agent(server, id=f"camera-{number}") as agent:
        loop = asyncio.get_running_loop()
        next_frame = loop.time() + rng.uniform(0, 1)
        for _ in range(options.frames):
            await asyncio.sleep(next_frame - loop.time())
            deadline_s = rng.uniform(0.8, 1.6)
            # From a little less than a camera manages alone, to three times that.
            count = int(rng.uniform(0.8, 3) * deadline_s / (tiles.EDGE_S * tiles.SLOWDOWN))
            frame = [tiles.make_tile(rng) for _ in range(count)]
            outcome = await agent.submit("outline", frame, deadline_s=deadline_s)
            frames.append((outcome.on_time, count, outcome.offloaded))
            next_frame += deadline_s + 0.05
    return frames


async def film(label, server, options):
    cameras = (camera(server, number, options) for number in range(options.cameras))
    frames = np.concatenate(await asyncio.gather(*cameras))
    met, count, offloaded = frames.sum(axis=0)
    print(
        f"{label:<20} {met:>4} of {len(frames)} deadlines met ({met / len(frames):>4.0%}), "
        f"{offloaded:>5} of {count} tiles offloaded"
    )


@contextlib.contextmanager
def base_station(policy, servers):
    command = [sys.executable, "-m", "bs_server", "--listen", "127.0.0.1:0", "--policy", policy]
    command += ["--servers", str(servers), "--handlers", tiles.__file__]
    if policy in ("whittle", "priced"):
        # They weigh energy: a slot at the edge saves 300 mJ, and a frame should be worth more.
        command += ["--alpha", "2000"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            for line in process.stderr:
                if listening := re.search(r"listening on (\S+):", line):
                    break
            else:
                sys.exit(line.strip())
            yield listening[1]
        finally:
            process.terminate()


async def main(options):
    await film("without the edge", NO_SERVER, options)
    if options.server:
        await film("with the edge", options.server, options)
        return
    for policy in options.policies.split(","):
        with base_station(policy, options.servers) as server:
            await film(f"edge, {policy}", server, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog=Path(__file__).name, description=__doc__.split("\n")[0])
    parser.add_argument("--cameras", type=int, default=12)
    parser.add_argument("--frames", type=int, default=8, help="for each camera")
    parser.add_argument("--servers", type=int, default=2, help="M, in a server of its own")
    parser.add_argument("--policies", default="finish", help="to start that server with, in turn")
    parser.add_argument("--server", metavar="HOST:PORT", help="use this running server instead")
    parser.add_argument("--seed", type=int, default=0)
    # The agents would each say that they have no server, in the round where that is the point.
    logging.getLogger("whittle_edge").setLevel(logging.ERROR)
    tiles.slow_down()
    asyncio.run(main(parser.parse_args()))
