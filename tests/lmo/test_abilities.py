"""Splitting a region into blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw._kernels import tree
from jaxfw.lmo.abilities import Blocks, Stack, supports

COSTS = jnp.array([[3.0, -1.0, 2.0], [0.0, 5.0, -4.0]])
PRODUCT = fw.lmo.Product({"a": fw.lmo.L2Ball(2.0), "b": fw.lmo.Box(-1.0, 3.0)})


@pytest.mark.parametrize(
    ("lmo", "direction", "sizes"),
    [
        (fw.lmo.Simplex(2.0, axis=0), COSTS, [3]),
        (fw.lmo.UnitSimplex(axis=-1), COSTS, [2]),
        (fw.lmo.Simplex([1.0, 2.0, 3.0], axis=0), COSTS, [3]),
        (fw.lmo.L1Ball([[1.0], [2.0]], axis=1), COSTS, [2]),
        (fw.lmo.L2Ball([1.0, 2.0], axis=1), COSTS, [2]),
        (PRODUCT, {"a": COSTS[0], "b": COSTS}, [1, 1]),
    ],
)
def test_the_blocks_give_the_vertex_of_the_whole(lmo, direction, sizes):
    assert supports(lmo, Blocks)
    stacks = jax.tree.leaves(lmo.blocks(direction), is_leaf=lambda node: isinstance(node, Stack))
    assert [stack.size for stack in stacks] == sizes
    vertices = [
        jnp.stack([tree.take(stack.oracles, i).unpack().argmin(c) for i, c in enumerate(costs)])
        for stack, costs in zip(stacks, lmo.to_blocks(direction), strict=True)
    ]
    whole = lmo.from_blocks(vertices, direction)
    np.testing.assert_allclose(tree.ravel(whole), tree.ravel(lmo.argmin(direction)))


def test_one_simplex_has_no_blocks():
    assert not supports(fw.lmo.Simplex(), Blocks)
