"""Combinatorial polytopes, each judged by enumeration or by SciPy."""

import itertools

import numpy as np

from jaxfw import lmo
from tests.lmo.catalogue.basic import TREE, VECTOR
from tests.lmo.catalogue.case import Case
from tests.lmo.judges import flat

POINTS = np.random.default_rng(0).normal(size=(12, 7))
TREE_POINTS = {"b": POINTS[:, 0], "w": POINTS[:, 1:].reshape(12, 2, 3)}
PERMUTATIONS = np.array(list(itertools.permutations(range(5))))


def among(vertices):
    return lambda g: (np.reshape(vertices, (len(vertices), -1)) @ flat(g)).min()


# fmt: off
ORACLES = {
    "Birkhoff": Case(lmo.Birkhoff(), np.zeros((5, 5)), among(np.eye(5)[PERMUTATIONS])),
    "ConvexHull": Case(lmo.ConvexHull(POINTS), VECTOR, among(POINTS)),
    "ConvexHull-tree": Case(lmo.ConvexHull(TREE_POINTS), TREE, among(POINTS)),
}
# fmt: on
