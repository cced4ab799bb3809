"""Norm balls, each judged by its dual norm or a linear program."""

import numpy as np

from jaxfw import lmo
from tests.lmo.catalogue.basic import COMPLEX, TREE, VECTOR
from tests.lmo.catalogue.case import Case
from tests.lmo.judges import flat


def dual_norm(q, radius):
    return lambda g: -radius * np.linalg.norm(flat(g).astype(complex), q)


# fmt: off
ORACLES = {
    "L2Ball": Case(lmo.L2Ball(2.0), TREE, dual_norm(2, 2.0)),
    "L2Ball-complex": Case(lmo.L2Ball(0.5), COMPLEX, dual_norm(2, 0.5)),
    "LpBall-1": Case(lmo.LpBall(1, 2.0), VECTOR, dual_norm(np.inf, 2.0)),
    "LpBall-1.5": Case(lmo.LpBall(1.5, 2.0), VECTOR, dual_norm(3, 2.0)),
    "LpBall-5": Case(lmo.LpBall(5, 2.0), VECTOR, dual_norm(1.25, 2.0)),
    "LpBall-inf": Case(lmo.LpBall(np.inf, 2.0), VECTOR, dual_norm(1, 2.0)),
    "LpBall-complex": Case(lmo.LpBall(3), COMPLEX, dual_norm(1.5, 1.0)),
}
# fmt: on
