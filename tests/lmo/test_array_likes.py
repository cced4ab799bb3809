"""DataFrames, Series and other objects with `__array__` as an oracle's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from jaxfw import lmo


class Wrapped:
    """Has `__array__` and nothing else."""

    def __init__(self, values):
        self.held = np.array(values)

    def __array__(self, dtype=None, copy=None):
        return self.held


def labelled(values):
    kind = pd.Series if np.ndim(values) == 1 else pd.DataFrame
    return kind(values, index=range(len(values), 0, -1))


def nullable(values):
    return labelled(values).convert_dtypes()


EDGES = [[0, 1], [1, 2], [2, 3], [0, 3]]
# fmt: off
BUILDERS = {
    "Box": lambda a: lmo.Box(a([0, -1]), {"w": a([[1.5, 2], [3, 4]])}),
    "ConvexHull": lambda a: lmo.ConvexHull(a([[0, 1.5], [1, 0]])),
    "Diamond": lambda a: lmo.Diamond(a([0, -1]), a([1.5, 2])),
    "Ellipsoid": lambda a: lmo.Ellipsoid(a([[2, 0.5], [0.5, 1]]), a([1, 2])),
    "GroupBall": lambda a: lmo.GroupBall(a([3, 3, 1])),
    "L1Ball": lambda a: lmo.L1Ball(a([1, 2.5]), axis=0),
    "L2Ball": lambda a: lmo.L2Ball(a([[1], [2.5]]), axis=1),
    "Matching": lambda a: lmo.Matching(a(EDGES)),
    "OrderedWeightBall": lambda a: lmo.OrderedWeightBall(a([1, 2.5])),
    "Permutahedron": lambda a: lmo.Permutahedron(a([1, 2.5])),
    "Polytope": lambda a: lmo.Polytope(a([[1, 2.5]]), a([3]), a([[1, 1]]), a([1]),
                                       a([[0, 1], [0, 2]]), a([1, 0])),
    "SampledNuclearBall": lambda a: lmo.SampledNuclearBall(a([0, 1]), a([1, 1]), (2, 2)),
    "ShortestPath": lambda a: lmo.ShortestPath(a(EDGES), 0, 3),
    "Simplex": lambda a: lmo.Simplex(a([1, 2.5]), axis=0),
    "SpanningTree": lambda a: lmo.SpanningTree(a(EDGES)),
    "Subspace": lambda a: lmo.Subspace.from_orbits(lmo.Box(-1, 1), a([[0, 1], [1, 2]]),
                                                   a([[1, 1], [-1, 1]])),
}
# fmt: on


@pytest.mark.parametrize("form", [labelled, nullable, Wrapped])
@pytest.mark.parametrize("name", BUILDERS)
def test_the_oracle_is_the_one_that_arrays_give(name, form):
    found, expected = (jax.tree.flatten(BUILDERS[name](a)) for a in (form, np.array))
    assert found[1] == expected[1]
    for leaf, model in zip(found[0], expected[0], strict=True):
        assert type(leaf) is type(model)
        np.testing.assert_array_equal(leaf, model, strict=True)


def test_an_oracle_keeps_its_own_copy():
    upper = pd.Series([1.0, 2.0])
    box = lmo.Box(0, upper)
    upper.iloc[0] = -5.0
    assert box.upper.tolist() == [1, 2]


@pytest.mark.parametrize("values", [["1", "2"], [1, pd.NA]])
def test_text_and_missing_values_are_refused(values):
    with pytest.raises(TypeError, match="upper must be real numbers"):
        lmo.Box(0, pd.Series(values))


def test_a_series_is_no_oracle_though_it_has_argmin():
    with pytest.raises(TypeError, match="must be an oracle"):
        lmo.Product([lmo.Simplex(), pd.Series([1.0, 2.0])])


BOUNDS = [
    None,
    [],
    [[]],
    np.array([]),
    [[-1], [2]],
    [[None], [2]],
    [(-1, 2)],
    (np.nan, 2),
    np.array([(0, None), (None, 1)]),
    np.array([(0, None), (None, 1)], float),
    jnp.array([(0, np.nan), (np.nan, 1)]),
    [np.array([0, 1]), (None, 2)],
    pd.Series([-1, 2]),
    pd.DataFrame({"lower": [0, None], "upper": [None, 1]}),
    pd.DataFrame({"lower": [0, -1], "upper": [1.5, 1]}).convert_dtypes(),
]
ROWS = np.array([[1.0, 1], [-1, 0], [0, -1]]), np.array([5.0, 3, 4])


@pytest.mark.parametrize("bounds", BOUNDS)
def test_polytope_reads_bounds_as_linprog_does(bounds):
    polytope = lmo.Polytope(*ROWS, bounds=bounds)
    for costs in np.array([[1.0, 2], [-1, -2], [-2, -1]]):
        expected = linprog(costs, *ROWS, bounds=bounds).x
        np.testing.assert_allclose(polytope.argmin(costs), expected, atol=1e-9)


def test_traced_bounds_may_leave_a_side_open():
    read = jax.jit(lambda upper: lmo.Polytope(bounds=[(None, upper), (0, np.nan)]).bounds)
    assert read(2.0).tolist() == [[-np.inf, 2], [0, np.inf]]


@pytest.mark.parametrize("bounds", [1, [(0, 1), (0,)], np.zeros((2, 2, 2)), ("low", "high")])
def test_polytope_refuses_the_bounds_that_linprog_does(bounds):
    with pytest.raises(ValueError, match="bounds"):
        linprog([1, 1], bounds=bounds)
    with pytest.raises(ValueError, match="one pair for each variable"):
        lmo.Polytope(bounds=bounds)
