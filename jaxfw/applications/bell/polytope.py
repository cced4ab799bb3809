"""The local polytope as an oracle."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxfw as fw
from jaxfw.applications._inputs import as_count
from jaxfw.applications.bell import strategies
from jaxfw.applications.bell.strategies import Strategy

_MAX_BITS = 26
_CHEAP_BITS = 10


def can_enumerate(shape: Sequence[int]) -> bool:
    return strategies.free_bits(shape) <= _MAX_BITS


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LocalPolytope(fw.lmo.CompactOracle):
    """The hull of the tensors a¹ ⊗ … ⊗ aᴺ with entries ±1: the correlations of local models.

    The variable's shape gives the parties and their settings. An atom is the N sign vectors.
    In a solve, alternating best replies supply the vertices while they find a gap above the
    tolerance, and enumeration gives the certificate.

    Args:
        marginals: Whether index 0 of each axis stands for "does not measure", with sign +1.
        exact: Enumeration is refused beyond 2²⁶ strategies: 27 settings for two parties, 14 for
            three, 7 for five. With False, no size is refused, but `argmin` may miss the minimum,
            no solve ends as `CONVERGED`, and its `gap` is only a loose upper bound.
        restarts: The random starts of each alternating search.

    >>> chsh = jnp.array([[1.0, 1.0], [1.0, -1.0]])
    >>> float(jnp.vdot(chsh, LocalPolytope().argmin(-chsh)))
    2.0
    """

    marginals: bool = False
    exact: bool = True
    restarts: int = 64

    def __post_init__(self) -> None:
        as_count(self.restarts, "restarts")

    def validate(self, x: Array) -> None:
        if getattr(x, "ndim", 0) < 2 or jnp.iscomplexobj(x):
            raise ValueError(
                "A correlation tensor is one real array, with an axis for each of at least two "
                "parties."
            )
        if self.exact and not can_enumerate(x.shape):
            raise ValueError(
                f"The exact oracle would try 2^{strategies.free_bits(x.shape)} strategies for the "
                f"shape {x.shape}, and the limit is 2^{_MAX_BITS}. Use exact=False, which proves "
                "no upper bound."
            )

    def argmin_atom(self, direction: Array) -> Strategy:
        if self.exact:
            return strategies.enumerated(direction, self.marginals)
        return strategies.alternated(direction, self.marginals, jax.random.key(0), self.restarts)

    def init_memory(self, like: Array) -> Array:
        """The count of searches, which seeds the next one."""
        return jnp.uint32(0)

    def search(self, direction: Array, memory: Array, x: Array, enough: Array) -> fw.lmo.Answer:
        if self.exact and strategies.free_bits(x.shape) <= _CHEAP_BITS:
            return fw.lmo.Answer(self.argmin_atom(direction), memory)
        key = jax.random.fold_in(jax.random.key(0), memory)
        atom = strategies.alternated(direction, self.marginals, key, self.restarts)
        cost = jnp.sum(direction * self.expand(atom, x))
        gap = jnp.sum(direction * x) - cost
        if self.exact:
            suffices = gap > enough
            atom = lax.cond(suffices, lambda: atom, lambda: self.argmin_atom(direction))
            return fw.lmo.Answer(atom, memory + 1, exact=~suffices)
        # Steps go by the gap that was found. Asked for the true one, all that is known is that no
        # entry exceeds 1.
        error = jnp.where(enough < jnp.inf, jnp.maximum(-gap, 0), cost + jnp.abs(direction).sum())
        return fw.lmo.Answer(atom, memory + 1, exact=False, error=error)

    def expand(self, atom: Strategy, like: Array) -> Array:
        return strategies.outer([party[None] for party in atom], 1, like.dtype).reshape(like.shape)

    def compress(self, vertex: Array) -> Strategy:
        signs = jnp.where(vertex < 0, -1, 1)
        lines = [jnp.moveaxis(signs, axis, 0) for axis in range(vertex.ndim)]
        *others, last = (line.reshape(len(line), -1)[:, 0] for line in lines)
        last = last.at[0].set(1) if self.marginals else last
        return strategies.canonical([*(party * party[0] for party in others), last])

    def scores(self, atoms: Strategy, direction: Array) -> Array:
        left, right = _halves(atoms, direction.dtype)
        matrix = direction.reshape(left.shape[1], -1)
        return (jnp.matmul(left, matrix, precision="highest") * right).sum(1)

    def combine(self, atoms: Strategy, weights: Array, like: Array) -> Array:
        left, right = _halves(atoms, like.dtype)
        weighted = weights.astype(like.dtype)[:, None] * left
        return jnp.matmul(weighted.T, right, precision="highest").reshape(like.shape)


def _halves(atoms: Strategy, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Each vertex as a matrix of rank one, so that no stack of whole vertices is ever formed."""
    middle, count = len(atoms) // 2, len(atoms[0])
    return (
        strategies.outer(atoms[:middle], count, dtype),
        strategies.outer(atoms[middle:], count, dtype),
    )
