"""Graph matching: how many known pairs it takes to undo the shuffling of a noisy copy."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from jaxfw.applications import graph_matching

NODES, DENSITY, TRIALS = 50, 0.2, 5
NOISE = np.linspace(0, 0.6, 7)
rng = np.random.default_rng(0)


def undirected(mask):
    upper = np.triu(mask, 1)
    return upper | np.swapaxes(upper, -1, -2)


# In each copy, a share of the pairs of nodes is drawn anew. Then the nodes are shuffled.
shape = len(NOISE), TRIALS, NODES, NODES
graph, hidden = undirected(rng.random(shape[2:]) < DENSITY), rng.permutation(NODES)
redrawn = undirected(rng.random(shape) < NOISE[:, None, None, None])
copies = np.where(redrawn, undirected(rng.random(shape) < DENSITY), graph)
copies = copies[..., hidden, :][..., hidden].reshape(-1, NODES, NODES)


def share_right(count):
    """For each level of noise, with so many known pairs."""
    known = np.c_[np.arange(count), hidden[:count]]
    found = [graph_matching.match(A, graph, known=known, restarts=5).permutation for A in copies]
    return (np.array(found) == hidden)[:, count:].reshape(len(NOISE), -1).mean(1)


figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for count in (0, 10):
    right = share_right(count)
    print(f"{count:2} known pairs, right by noise:", *(f"{share:.0%}" for share in right))
    axes.plot(NOISE, right, "o-", label=f"{count} known pairs")
    assert right[0] == 1
assert right[2] > 0.95

axes.set(xlabel="share of node pairs drawn anew", ylabel="share of nodes matched right")
axes.set_title(f"A graph of {NODES} nodes and its shuffled, noisy copies")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/match_graphs.png")
