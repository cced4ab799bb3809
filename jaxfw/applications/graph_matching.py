"""Quadratic assignment and graph matching: a permutation that lines up two matrices.

    from each start X among the doubly stochastic matrices:
        take Frank-Wolfe steps of exact length on the cost Σ A[i, j] B[k, l] X[i, k] X[j, l]
        round X to the nearest permutation
        swap two of its entries for as long as that lowers the cost
    keep the cheapest

The first two lines are the FAQ method of Vogelstein and others (2015). The problem is NP-hard, so
the result is a good permutation, with no proof that it is the best.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxfw as fw
from jaxfw.applications._inputs import as_array, as_count, as_matrix, is_traced

__all__ = ["Match", "match", "quadratic_assignment"]

_STEPS = 30  # further steps gain less than further starts do
_TOLERANCE = 0.1  # of the spread of the costs of random permutations; the swaps do the rest
_ROUNDING_ULPS = 16  # a swap must gain more, or ties could be swapped for ever

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Match(NamedTuple):
    """Index i of A goes with index `permutation[i]` of B, at this `cost`. See `match`."""

    permutation: Array
    cost: Array


def quadratic_assignment(
    A: Any,
    B: Any,
    *,
    known: Any = None,
    restarts: int = 1,
    key: Array | None = None,
    max_steps: int = _STEPS,
) -> Match:
    """A permutation p with a low Σ A[i, j] B[p[i], p[j]]. To maximise, negate A.

    The call is one compiled program, and works under `jit` and `vmap`. There, NaN in a matrix gives
    a cost of NaN. The cost has derivatives by A and B, with the permutation held fixed.

    Args:
        A: An (n, n) matrix, symmetric or not, such as the flows between n facilities.
        B: Another, such as the distances between n sites.
        known: Pairs (i, p[i]) that must hold, of shape (k, 2). They cannot be traced.
        restarts: The number of starts. The first is the centre of the polytope, the others random.
        key: For the random starts; by default `jax.random.key(0)`.
        max_steps: The Frank-Wolfe steps from each start.

    >>> from jaxfw.applications import graph_matching
    >>> flows, distances = [[0, 9, 1], [9, 0, 2], [1, 2, 0]], [[0, 5, 3], [5, 0, 1], [3, 1, 0]]
    >>> found = graph_matching.quadratic_assignment(flows, distances)
    >>> found.permutation.tolist(), float(found.cost)
    ([1, 2, 0], 40.0)
    """
    A, B = as_matrix(A, "A"), as_matrix(B, "B")
    if A.shape != B.shape:
        raise ValueError(
            f"A has shape {A.shape} and B {B.shape}, but they must be of one size. "
            "Pad the smaller with zeros, or use match for graphs of unequal size."
        )
    return _assigned(A, B, _as_pairs(known, len(A), len(B)), _search(restarts, key, max_steps))


def match(
    A: Any,
    B: Any,
    *,
    known: Any = None,
    restarts: int = 1,
    key: Array | None = None,
    max_steps: int = _STEPS,
) -> Match:
    """A pairing p of the nodes of two graphs with a low Σ (A[i, j] − B[p[i], p[j]])².

    A and B are adjacency matrices, weighted or not, directed or not. If they differ in size, each
    node of the smaller graph gets a partner, and the sum runs over the nodes that have one. A node
    of A without a partner has p[i] = −1. All else is as in `quadratic_assignment`.

    >>> from jaxfw.applications import graph_matching
    >>> path, other = np.eye(3, k=1), np.eye(3, k=-1)
    >>> found = graph_matching.match(path, other)
    >>> found.permutation.tolist(), float(found.cost)
    ([2, 1, 0], 0.0)
    """
    A, B = as_matrix(A, "A"), as_matrix(B, "B")
    pairs, search = _as_pairs(known, len(A), len(B)), _search(restarts, key, max_steps)
    if len(A) <= len(B):
        return _embedded(A, B, pairs, search)
    partners, cost = _embedded(B, A, pairs[:, ::-1], search)
    nodes = jnp.arange(len(B), dtype=partners.dtype)
    return Match(jnp.full(len(A), -1, nodes.dtype).at[partners].set(nodes), cost)


class _Search(NamedTuple):
    key: Array
    starts: np.ndarray
    """Their numbers."""
    max_steps: int


class _Cost(NamedTuple):
    """⟨linear, X⟩ + Σ ⟨A X Bᵀ, X⟩ over the terms (A, B)."""

    linear: Array
    terms: list[tuple[Array, Array]]


@jax.jit
def _assigned(A: Array, B: Array, known: Array, search: _Search) -> Match:
    p = _best_permutation([(A, B)], known, search)
    return Match(p, jnp.sum(A * B[p][:, p]))


@jax.jit
def _embedded(A: Array, B: Array, known: Array, search: _Search) -> Match:
    """For an A that is no larger than B. Which squares of B count depends on who is left out."""
    spare = len(B) - len(A)
    terms = [(jnp.pad(-2 * A, (0, spare)), B)]
    if spare:
        terms.append((jnp.pad(jnp.ones_like(A), (0, spare)), B**2))
    p = _best_permutation(terms, known, search)[: len(A)]
    return Match(p, jnp.sum((A - B[p][:, p]) ** 2))


def _best_permutation(terms: list[tuple[Array, Array]], known: Array, search: _Search) -> Array:
    """The known pairs leave a smaller problem, on which they act by a linear cost."""
    n, dtype = len(terms[0][0]), jnp.result_type(*jax.tree.leaves(terms))
    fixed = jnp.zeros(n, jnp.int32).at[known[:, 0]].set(known[:, 1])
    if len(known) == n:
        return fixed
    nodes = jnp.arange(n, dtype=jnp.int32)
    rows, columns = (
        jnp.setdiff1d(nodes, side, assume_unique=True, size=n - len(known)) for side in known.T
    )
    (i, j), linear, free = known.T, jnp.zeros((len(rows),) * 2, dtype), []
    for A, B in lax.stop_gradient(terms):
        # An offset adds the same to every permutation's cost, and takes digits from the rest.
        A, B = (matrix.astype(dtype) - matrix.mean().astype(dtype) for matrix in (A, B))
        linear += _matmul(A[rows][:, i], B[columns][:, j].T)
        linear += _matmul(A[i][:, rows].T, B[j][:, columns])
        free.append((A[rows][:, rows], B[columns][:, columns]))
    return fixed.at[rows].set(columns[_best_of_starts(_Cost(linear, free), search)])


def _best_of_starts(cost: _Cost, search: _Search) -> Array:
    n, birkhoff = len(cost.linear), fw.lmo.Birkhoff()
    spread = sum(jnp.linalg.norm(A) * jnp.linalg.norm(B) for A, B in cost.terms) / n
    spread += jnp.linalg.norm(cost.linear) / n**0.5
    rounding = _ROUNDING_ULPS * jnp.finfo(spread.dtype).eps * spread

    def from_start(number: Array) -> tuple[Array, Array]:
        relaxed = fw.minimize(
            fw.Quadratic(_twice_the_product, cost.linear),
            birkhoff,
            _start(search.key, number, cost.linear),
            (cost.terms,),
            method=fw.methods.FrankWolfe(),
            tol=_TOLERANCE * spread,
            max_steps=search.max_steps,
        )
        nearest = birkhoff.argmin(-relaxed.x).argmax(1).astype(jnp.int32)
        p = _after_swaps(cost, nearest, rounding)
        linear, terms = _permuted(cost, p)
        return p, jnp.trace(linear) + sum(jnp.sum(A * B) for A, B in terms)

    # On a CPU the starts would only wait for each other.
    together = None if jax.default_backend() == "cpu" else 0
    permutations, costs = lax.map(from_start, search.starts, batch_size=together)
    return permutations[costs.argmin()]


def _twice_the_product(X: Array, terms: list[tuple[Array, Array]]) -> Any:
    return 2 * sum(A @ X @ B.T for A, B in terms)


def _start(key: Array, number: Array, like: Array) -> Array:
    """The centre of the polytope, and for all but start 0 a random move within the polytope."""
    noise = jax.random.uniform(jax.random.fold_in(key, number), like.shape, like.dtype)
    noise -= noise.mean(0)[None]
    noise -= noise.mean(1)[:, None]
    reach = jnp.abs(noise).max()
    return (1 + jnp.where((number > 0) & (reach > 0), noise / reach, 0)) / len(like)


def _permuted(cost: _Cost, p: Array) -> _Cost:
    """The cost in an order in which p is the identity."""
    return _Cost(cost.linear[:, p], [(A, B[p][:, p]) for A, B in cost.terms])


def _after_swaps(cost: _Cost, p: Array, least_gain: Array) -> Array:
    """Make the best swap of two entries, until none gains.

    With w = eᵣ − eₛ, a swap moves the identity by −wwᵀ, and so gains wᵀ∇w − Σ (wᵀAw)(wᵀBw).
    """

    def contrasts(matrix: Array) -> Array:
        """wᵀ · matrix · w, for all r and s."""
        return matrix.diagonal()[:, None] + matrix.diagonal()[None] - (matrix + matrix.T)

    def swap(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        p, _, swaps = carry
        linear, terms = _permuted(cost, p)
        gradient = linear + sum(_matmul(A, B.T) + _matmul(A.T, B) for A, B in terms)
        gains = contrasts(gradient) - sum(contrasts(A) * contrasts(B) for A, B in terms)
        pair = jnp.stack(jnp.unravel_index(gains.argmax(), gains.shape))
        helps = gains[pair[0], pair[1]] > least_gain
        return jnp.where(helps, p.at[pair].set(p[pair[::-1]]), p), helps, swaps + 1

    start = p, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < len(p) ** 2), swap, start)[0]


def _search(restarts: int, key: Array | None, max_steps: int) -> _Search:
    starts = np.arange(as_count(restarts, "restarts"), dtype=np.int32)
    key = jax.random.key(0) if key is None else key
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), got {key!r}.")
    return _Search(key, starts, as_count(max_steps, "max_steps", 0))


def _as_pairs(known: Any, m: int, n: int) -> np.ndarray:
    if is_traced(known):
        raise TypeError("known cannot be traced. Pass a NumPy array or a list of pairs.")
    pairs = np.asarray([] if known is None else as_array(known))
    if pairs.size == 0:
        return np.zeros((0, 2), np.int32)
    if pairs.dtype.kind not in "iu" or pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"known must be pairs of integers, of shape (k, 2), got {pairs.dtype} {pairs.shape}."
        )
    for name, nodes, count in (("A", pairs[:, 0], m), ("B", pairs[:, 1], n)):
        if nodes.min() < 0 or nodes.max() >= count:
            raise ValueError(f"known names an index that {name} lacks. Use 0 to {count - 1}.")
        if len(np.unique(nodes)) < len(nodes):
            raise ValueError(f"known pairs one index of {name} twice. Keep one of its pairs.")
    return pairs.astype(np.int32)
