"""What multipliers prove: a bound on the gap, or that no point meets the constraints.

Both follow from weak duality. For multipliers y with bounds b, every v of the region that meets
convex constraints has ⟨y, c(x) + J(v − x) − b⟩ ≤ ⟨y, c(v) − b⟩ ≤ 0.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, static
from jaxfw._base.status import Status
from jaxfw._core.reach import reach_of
from jaxfw._core.state import State
from jaxfw._kernels import tree
from jaxfw._kernels.equilibration import signs
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve.feasibility import is_inside, mended
from jaxfw.constrained.rows import Rows
from jaxfw.lmo.abilities import truncated
from jaxfw.lmo.base import Answer, Oracle, Requirement

_ULPS = 16  # the roundings that a proof must survive
_SHORT_REACH = 1000  # times the size of x
_SHUFFLES = 8  # sums of the rows with random signs; they show how large the terms of Jᵀy are
_UNCANCELLED = 0.25  # a sum that keeps this share of its terms is no rounding error


class Prices(NamedTuple):
    """What the method tells the oracle about x, through its memory."""

    force: Tree
    """Jᵀy."""
    price: Array
    """Σ|yᵢ|·|cᵢ(x) − bᵢ|."""
    met: Array
    """Whether x meets the constraints, within their tolerance."""
    may_fall: Array
    """Whether the minimum may lie far out in an open region, or nowhere."""
    memory: Tree

    def at(self, rows: Rows, x: Tree, y: Array) -> "Prices":
        values, pull = rows.at(x)
        # A row without a multiplier may have no finite gradient.
        force = tree.where(y.any(), pull(y), tree.zeros_like(x))
        return self._replace(force=force, price=rows.price(values, y))


@pytree
class Restricted(Oracle):
    """The part of a region that meets the constraints: it bounds the gap instead of finding it.

    No point v of that part has ⟨g, x − v⟩ above the region's gap for g + Jᵀy, plus ⟨y, b − c(x)⟩.
    The bound is tight for the optimal multipliers. The last term is taken in absolute values, so
    that a value below the optimum does not pass for a small gap. An answer counts as exact, and so
    can end the run, only once x meets the constraints.
    """

    region: Any
    open: bool = static()
    """As in `Problem`. f alone may fall without end there, so it is the rounds that look out."""

    @property
    def parts(self) -> tuple[Any, ...]:
        return (self.region,)

    def contains(self, x: Tree) -> Array:
        """The start and the steps need only lie in the region."""
        return self.region.contains(x)

    def around(self, x: Tree) -> Any:
        return truncated(self.region, reach_of(x)) if self.open else self.region

    def expand(self, atom: Tree, like: Tree) -> Tree:
        return self.around(like).expand(atom, like)

    def init_memory(self, like: Tree) -> Prices:
        nothing = jnp.zeros((), tree.real_dtype(like))
        memory = self.region.init_memory(like)
        return Prices(
            tree.zeros_like(like), nothing, jnp.array(False), jnp.array(self.open), memory
        )

    def search(self, direction: Tree, memory: Prices, x: Tree, enough: Array) -> Answer:
        # For a flat f, y = 0 gives the best bound.
        sloped = tree.max_abs(direction) > 0
        force, price = tree.scale(sloped, (memory.force, memory.price))
        exactly = jnp.full_like(enough, jnp.inf)
        answer = self.around(x).search(tree.add(direction, force), memory.memory, x, exactly)
        away = tree.sub(x, self.expand(answer.atom, x))
        # ⟨g, away⟩ and ⟨Jᵀy, away⟩ all but cancel, and what each loses must not lower the bound.
        rounding = 2 * tree.epsilon(x) * tree.vdot(*tree.absolute((force, away)))
        return answer._replace(
            memory=memory._replace(memory=answer.memory),
            exact=answer.exact & memory.met & ~memory.may_fall,
            error=answer.error + tree.vdot(force, away) + price + rounding,
        )

    def validate(self, x: Tree) -> None:
        self.region.validate(x)

    def requirements(self) -> Iterator[Requirement]:
        return self.region.requirements()

    def explain_failure(self) -> Any:
        return self.region.explain_failure()


def is_impossible(
    lmo: Restricted, rows: Rows, inner: State, y: Array, distance: Array, last_chance: Array
) -> Array:
    """Whether the tangent of ⟨y, c − b⟩ at x is positive, beyond rounding, all over the region.

    Along an open direction rounding leaves it some slope. So there the proof reaches 1/√ε times as
    far as x is large, or as its `distance` from the constraints. A slight conflict has no such
    proof, and gets a shorter one once no penalty has drawn x any further out.
    """
    x, (values, pull) = inner.x, rows.at(inner.x)
    reach = jnp.maximum(tree.max_abs(x), distance)
    reach = jnp.where(last_chance, _SHORT_REACH * reach, reach / tree.epsilon(x) ** 0.5)
    region = truncated(lmo.region, reach) if lmo.open else lmo.region
    y = tree.divide(y, jnp.abs(y).max())
    force = pull(y)
    answer = region.search(force, inner.oracle_memory, x, jnp.full_like(inner.gap, jnp.inf))
    vertex = region.expand(answer.atom, x)
    least = tree.vdot(y, rows.residual(values, y)) + tree.vdot(force, tree.sub(vertex, x))
    terms = tree.vdot(jnp.abs(y), jnp.abs(values))
    terms += tree.vdot(tree.absolute(force), tree.add(*tree.absolute((x, vertex))))
    proven = least - answer.error > _ULPS * tree.epsilon(x) * terms
    # A constraint that falls well below its tangent is not convex, and the tangent proves nothing.
    bends_down = tree.vdot(y, rows.residual(rows.function(vertex), y)) < least / 2
    if lmo.open:
        proven &= ~_is_met_further_out(lmo, rows, x, y, vertex, reach)
    return proven & ~bends_down & (answer.status == Status.RUNNING.value)


def _is_met_further_out(
    lmo: Restricted, rows: Rows, x: Tree, y: Array, vertex: Tree, reach: Array
) -> Array:
    """Whether a slope that is slight, but no rest of cancelling rows, ends the conflict far out."""
    pull, way = rows.at(x)[1], as_vector(tree.sub(vertex, x))
    shuffled = lax.map(lambda seed: as_vector(pull(y * signs(y, seed))), jnp.arange(_SHUFFLES))
    is_true = jnp.abs(as_vector(pull(y))) > _UNCANCELLED * jnp.abs(shuffled).max(0)
    way = jnp.where(is_true & (jnp.abs(way) >= reach / 2), way, 0)
    there = mended(lmo.region, from_vector(as_vector(x) + way / tree.epsilon(x), x))
    return is_inside(lmo.region, there) & (tree.vdot(y, rows.residual(rows.function(there), y)) < 0)
