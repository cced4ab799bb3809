"""Vertices as branch and bound needs them: plain vectors, which every node can read."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxfw._base.pytree import pytree
from jaxfw._base.status import Status, flag
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Answer, Oracle, Requirement


@pytree
class Plain(Oracle):
    """An oracle whose atoms are the vertices themselves, which keep their meaning in any node."""

    lmo: Oracle

    def init_memory(self, like: Tree) -> Tree:
        return self.lmo.init_memory(like)

    def search(self, direction: Tree, memory: Tree, x: Tree, enough: Array) -> Answer:
        answer = self.lmo.search(direction, memory, x, enough)
        return answer._replace(atom=self.lmo.expand(answer.atom, x))

    def requirements(self) -> Iterator[Requirement]:
        return self.lmo.requirements()


def best_vertex(lmo: Oracle, direction: Tree) -> tuple[Array, Array]:
    """The oracle's vertex as a vector, and a status that is `RUNNING` if there is one."""
    status = jnp.int32(Status.RUNNING)
    for holds, _, outcome in lmo.requirements():
        status = flag(status, ~jnp.all(holds), outcome)
    exactly = jnp.array(jnp.inf, tree.real_dtype(direction))
    answer = Plain(lmo).search(direction, lmo.init_memory(direction), direction, exactly)
    vertex, status = tree.ravel(answer.atom), flag(status, True, answer.status)
    return vertex, flag(status, ~jnp.isfinite(vertex).all(), Status.ORACLE_FAILED)
