"""Dual prices against the marginals of `linprog`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxfw as fw
from jaxfw import lmo
from tests.lmo.catalogue.combinatorial import LINEAR

ONES = np.ones((1, 7))
TARGET = np.array([2.6, 0.7, 0.5, 0.4, -0.3, -1.5, -2.0])
PROGRAMS = {
    "Simplex": (lmo.Simplex(3.0), {"A_eq": ONES, "b_eq": [3]}),
    "UnitSimplex": (lmo.UnitSimplex(3.0), {"A_ub": ONES, "b_ub": [3]}),
    "UnitSimplex-slack": (lmo.UnitSimplex(9.0), {"A_ub": ONES, "b_ub": [9]}),
    "HyperSimplex": (lmo.HyperSimplex(2), {"A_eq": ONES, "b_eq": [2], "bounds": (0, 1)}),
    "UnitHyperSimplex": (lmo.UnitHyperSimplex(2), {"A_ub": ONES, "b_ub": [2], "bounds": (0, 1)}),
    "Box": (lmo.Box(-1, 2), {"bounds": (-1, 2)}),
    "Polytope": (lmo.Polytope(**LINEAR), LINEAR),
}
QUICK = {"UnitSimplex", "UnitSimplex-slack", "Polytope"}


def distance(x):
    return jnp.sum((x - TARGET) ** 2) / 2


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in PROGRAMS],
)
def test_prices_at_the_solution(name):
    oracle, program = PROGRAMS[name]
    solution = fw.minimize(distance, oracle, np.zeros(7), tol=1e-10).check()
    judge = linprog(np.asarray(solution.x) - TARGET, **program)
    rows = {"b_ub": judge.ineqlin.marginals, "b_eq": judge.eqlin.marginals}
    if not isinstance(oracle, lmo.Polytope):
        rows = {"sum": np.concatenate(list(rows.values()))}
    expected = rows | {"lower": judge.lower.marginals, "upper": judge.upper.marginals}

    prices = solution.dual_prices()
    assert prices.keys() <= expected.keys()
    for side, marginals in expected.items():
        np.testing.assert_allclose(prices.get(side, 0), marginals, atol=1e-6, err_msg=side)


def test_each_simplex_along_an_axis_has_its_own_price():
    costs = np.random.default_rng(0).normal(size=(3, 4))
    judge = linprog(costs.ravel(), A_eq=np.tile(np.eye(4), 3), b_eq=np.ones(4))
    prices = jax.jit(lmo.Simplex(axis=0).dual_prices)(costs)
    reduced = prices["lower"] + prices["sum"][None]
    assert prices["sum"].sum() == pytest.approx(judge.fun)
    np.testing.assert_allclose(reduced, costs)
    assert prices["lower"].min() == 0
