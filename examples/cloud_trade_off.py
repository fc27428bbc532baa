"""Draws how a cloud's price trades against the number of edge servers.

python examples/cloud_trade_off.py cloud.png
"""

import sys
from statistics import mean

from matplotlib.figure import Figure

from whittle_edge import simulate

SERVERS = (0, 10, 20, 30, 45, 60)
PRICES_MJ = (1, 2, 4, 8, None)
SEEDS = 5


def reward(servers, price_mj):
    cell = {"policy": "priced", "servers": servers, "cloud_price_mj": price_mj, "record": False}
    return mean(simulate(**cell, seed=seed).summary["reward"] for seed in range(SEEDS))


def draw(path):
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for price_mj, marker in zip(PRICES_MJ, "osD^x", strict=True):
        label = "No cloud" if price_mj is None else f"{price_mj} mJ a batch"
        axes.plot(SERVERS, [reward(m, price_mj) for m in SERVERS], marker=marker, label=label)
    axes.set(xlabel="Edge servers, M", ylabel="Discounted reward (mJ)", xticks=SERVERS)
    axes.set_title(f"100 users under priced, mean of {SEEDS} seeds")
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(color="0.9")
    axes.legend(title="The cloud's price")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    draw(sys.argv[1])
