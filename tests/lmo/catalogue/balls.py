"""Norm balls, each judged by its dual norm or a linear program."""

import itertools

import numpy as np

from jaxfw import lmo
from tests.lmo.catalogue.basic import COMPLEX, LOWER, RADII, TREE, UPPER, VECTOR
from tests.lmo.catalogue.case import Case
from tests.lmo.judges import flat, linear_program


def dual_norm(q, radius):
    return lambda g: -radius * np.linalg.norm(flat(g).astype(complex), q)


def ranked(weights, radius):
    """One inequality for each ordering of the weights and each choice of signs."""
    signs = np.array(list(itertools.product([-1, 1], repeat=len(weights))))
    rows = np.concatenate([signs * order for order in set(itertools.permutations(weights))])
    return linear_program(A_ub=rows, b_ub=np.full(len(rows), radius), bounds=(None, None))


def facet_centres(lower, upper):
    centre, half = (lower + upper) / 2, np.diag(upper - lower) / 2
    return lambda g: (np.r_[centre + half, centre - half] @ g).min()


def best_group(groups, radius):
    return lambda g: (
        -radius * max(np.linalg.norm(flat(g)[groups == k].astype(complex)) for k in groups)
    )


GROUPS = np.array([5, 2, 2, 9, 5, 2, 0])
ROOT = np.random.default_rng(0).normal(size=(7, 7))
FORM = ROOT @ ROOT.T + np.eye(7)

# fmt: off
ORACLES = {
    "L2Ball": Case(lmo.L2Ball(2.0), TREE, dual_norm(2, 2.0)),
    "L2Ball-complex": Case(lmo.L2Ball(0.5), COMPLEX, dual_norm(2, 0.5)),
    "L2Ball-axis": Case(lmo.L2Ball(2.0, axis=1), np.zeros((2, 3, 2), complex), lambda g: -2 * np.linalg.norm(g.astype(complex), axis=1).sum()),
    "L2Ball-radii": Case(lmo.L2Ball(RADII, axis=0), np.zeros((4, 3)), lambda g: -np.linalg.norm(g.astype(float), axis=0) @ RADII),
    "LpBall-1": Case(lmo.LpBall(1, 2.0), VECTOR, dual_norm(np.inf, 2.0)),
    "LpBall-1.5": Case(lmo.LpBall(1.5, 2.0), VECTOR, dual_norm(3, 2.0)),
    "LpBall-5": Case(lmo.LpBall(5, 2.0), VECTOR, dual_norm(1.25, 2.0)),
    "LpBall-inf": Case(lmo.LpBall(np.inf, 2.0), VECTOR, dual_norm(1, 2.0)),
    "LpBall-complex": Case(lmo.LpBall(3), COMPLEX, dual_norm(1.5, 1.0)),
    "Diamond": Case(lmo.Diamond(LOWER, UPPER), VECTOR, facet_centres(LOWER, UPPER)),
    "KNormBall": Case(lmo.KNormBall(2, 3.0), np.zeros(4), ranked([1, 1, 0, 0], 3.0)),
    "OrderedWeightBall": Case(lmo.OrderedWeightBall([1, 3, 0, 2], 2.0), np.zeros(4), ranked([1, 3, 0, 2], 2.0)),
    "GroupBall": Case(lmo.GroupBall(GROUPS, 2.0), TREE, best_group(GROUPS, 2.0)),
    "GroupBall-complex": Case(lmo.GroupBall(GROUPS[:5]), COMPLEX, best_group(GROUPS[:5], 1.0)),
    "Ellipsoid": Case(lmo.Ellipsoid(FORM, LOWER, 4.0), VECTOR, lambda g: g @ LOWER - 2 * np.sqrt(g @ np.linalg.solve(FORM, g))),
}
# fmt: on
