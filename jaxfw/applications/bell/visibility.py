"""The critical visibility, between a local model and a Bell inequality."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import jaxfw as fw
from jaxfw.applications._inputs import as_count, as_finite, as_positive
from jaxfw.applications.bell.polytope import LocalPolytope, can_enumerate
from jaxfw.applications.bell.symmetry import Relabelling, symmetric_subspace

_SEPARATED = 0.5
"""A gap below this share of ½‖target − x‖² makes target − x an inequality that target violates."""
_DEPTHS = (0.5, 0.8, 0.0, -2.0, 0.9, 0.25, -8.0)
"""How far below `upper` a round looks, in units of `tol`. Rounding hides the direction of a tiny
residual, so after a round without progress the next one looks elsewhere."""
_MAX_ROUNDS = 100


@dataclasses.dataclass(frozen=True, repr=False)
class Threshold:
    """Bounds on the largest v for which v·p is local, each with its evidence.

    The weights sum to slightly less than 1. What the model leaves of the tensor has a Euclidean
    norm below the remaining probability, and every tensor in the unit ball is local, so the rest
    has a model too. With marginals, that norm is summed over the sets of parties.

    >>> p = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    >>> result = threshold(p)
    >>> round(result.local_bound / float(np.vdot(result.inequality, p)), 4)
    0.7071
    """

    lower: float
    upper: float
    proven: bool
    """Whether the exact oracle gave `local_bound`. If not, `upper` is an estimate, and may be too
    low. `lower` holds either way."""
    weights: np.ndarray
    """The local model of lower·p plays strategy i with probability `weights[i]`, after a random
    element of the symmetry group, if there is one. The remaining probability is enough for a local
    model of what that leaves of lower·p."""
    strategies: tuple[np.ndarray, ...]
    """For each party its outcomes ±1, of shape (len(weights), settings)."""
    inequality: np.ndarray
    """M, with ⟨M, q⟩ ≤ `local_bound` for every local q. Above `upper`, v·p violates it."""
    local_bound: float
    steps: int

    def __repr__(self) -> str:
        return (
            f"Threshold(lower={self.lower:.7g}, upper={self.upper:.7g}, proven={self.proven}, "
            f"strategies={len(self.weights)}, steps={self.steps})"
        )


def threshold(
    p: Any,
    *,
    marginals: bool = False,
    symmetries: Sequence[Relabelling] = (),
    tol: float = 1e-3,
    exact: bool | None = None,
    restarts: int = 64,
    max_steps: int = 100_000,
) -> Threshold:
    """Bracket the largest visibility v at which v·p, or p mixed with random outcomes, is local.

    Each round projects v·p on the local polytope, for v just below `upper`. The residual is either
    a better inequality, or so small that the projection is a local model. A value above 1 means
    that p itself is local. It runs on the host, and warns if the bracket stays wider than `tol`.

    Args:
        p: A correlation tensor, as from `correlations`.
        marginals, restarts: As for `LocalPolytope`.
        symmetries: Generators of a group that fixes p. The solves have one variable for each orbit.
        tol: The width of the bracket.
        exact: Whether to prove `upper` by enumeration; by default, wherever the size allows.
        max_steps: The step limit of all rounds together.

    >>> result = threshold(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    >>> round(result.upper, 4), result.upper - result.lower <= 1e-3, result.proven
    (0.7071, True, True)
    """
    p, tol = as_finite(p, "p"), as_positive(tol, "tol")
    max_steps = as_count(max_steps, "max_steps")
    polytope = LocalPolytope(
        marginals, can_enumerate(p.shape) if exact is None else exact, restarts
    )
    polytope.validate(jnp.asarray(p))
    noise, signal = _split(p, marginals, symmetries)
    lmo: Any = polytope
    deflate = inflate = Partial(jnp.asarray)
    if symmetries:
        lmo = _Orbits(symmetric_subspace(polytope, p.shape, symmetries))
        deflate, inflate = lmo.subspace.deflate, lmo.subspace.inflate

    best, blocks = _trivial_bounds(signal, polytope.exact), _blocks(p.shape, marginals)
    start = fw.ActiveSet.from_vertices(jnp.ones(1), deflate(noise)[None])
    method = fw.methods.FullyCorrective(capacity=start.anchor.size + 64)
    # An active set of full size, so that the first round shares its compilation with the others.
    active: Any = (
        fw.Solver(_distance, lmo, (inflate, noise), method=method, tol=0).init(start).active_set
    )
    misses = 0
    for _ in range(_MAX_ROUNDS):
        width = best.upper - best.lower
        if width <= tol or best.steps >= max_steps or misses == len(_DEPTHS):
            break
        visibility = best.upper - _DEPTHS[misses] * tol
        target = noise + visibility * signal
        room = 0.98 * min(1 - _DEPTHS[misses], 0.5) * tol / visibility
        solution = fw.minimize(
            _distance,
            lmo,
            active,
            (inflate, target),
            method=method,
            rtol=_SEPARATED * polytope.exact,  # the heuristic leaves it to the callback
            max_steps=max_steps - best.steps,
            callback=Partial(_undecided, inflate, target, blocks, room),
        )
        active = solution.state.active_set
        best = dataclasses.replace(best, steps=best.steps + int(solution.steps))

        # The model is checked as it is returned: without the anchor, which starts as the noise.
        weights = np.asarray(active.weights, float)[:-1]
        mixture = inflate(_combine(lmo, active.atoms, weights, solution.x))
        signs = active.atoms[1] if symmetries else active.atoms
        left = _noise_needed(target - np.asarray(mixture), blocks)
        best = _with_model(best, visibility, weights, signs, float(left))
        if best.upper - best.lower > tol:
            residual = (target - np.asarray(inflate(solution.x))) * (1 - noise)
            best = _with_inequality(best, residual, signal, polytope)
        misses = 0 if best.upper - best.lower < width - tol / 10 else misses + 1

    if best.upper - best.lower > tol:
        warnings.warn(
            f"{best} is wider than tol={tol:g}. Raise max_steps or tol, give symmetries, or "
            "enable float64.",
            stacklevel=2,
        )
    return best


def _split(
    p: np.ndarray, marginals: bool, symmetries: Sequence[Relabelling]
) -> tuple[np.ndarray, np.ndarray]:
    """The tensor of random outcomes, and what p adds to it."""
    noise = np.zeros_like(p)
    noise.flat[0] = marginals
    if marginals and abs(p.flat[0] - 1) > 1e-4:
        raise ValueError(
            f"With marginals, p[0, ..., 0] must be 1, got {p.flat[0]:g}. "
            "Build p with bell.correlations(..., marginals=True)."
        )
    signal = p * (1 - noise)
    if not signal.any():
        raise ValueError("p holds no correlations, so it is local at every visibility.")
    for symmetry in symmetries:
        if np.abs(symmetry(p) - p).max() > 1e-5 * np.abs(p).max():
            raise ValueError(f"{symmetry} changes p, so it is no symmetry. Leave it out.")
    return noise, signal


def _trivial_bounds(signal: np.ndarray, proven: bool) -> Threshold:
    """Random outcomes are local, and no correlation exceeds 1."""
    largest, inequality = np.abs(signal).argmax(), np.zeros_like(signal)
    inequality.flat[largest] = np.sign(signal.flat[largest])
    nobody = tuple(np.zeros((0, size), int) for size in signal.shape)
    upper = float(1 / np.abs(signal).max())
    return Threshold(0.0, upper, proven, np.zeros(0), nobody, inequality, 1.0, 0)


def _with_model(
    best: Threshold, visibility: float, weights: np.ndarray, signs: Any, left: float
) -> Threshold:
    used = weights > 0
    rounding = used.sum() * np.finfo(float).eps  # of the mixture; a bound must allow for it
    total = float((weights.sum() + left) * (1 + rounding))
    if visibility / total <= best.lower:
        return best
    strategies = tuple(np.asarray(party, int)[used] for party in signs)
    return dataclasses.replace(
        best, lower=visibility / total, weights=weights[used] / total, strategies=strategies
    )


def _with_inequality(
    best: Threshold, inequality: np.ndarray, signal: np.ndarray, polytope: LocalPolytope
) -> Threshold:
    if not np.vdot(inequality, signal) > 0:
        return best
    inequality = inequality / np.abs(inequality).max()
    value = float(np.vdot(inequality, signal))
    found = float(np.vdot(inequality, _argmin(polytope, -inequality)))
    bound = max(found, best.lower * value)  # the local model may beat a heuristic search
    if bound / value >= best.upper:
        return best
    return dataclasses.replace(best, upper=bound / value, inequality=inequality, local_bound=bound)


def _blocks(shape: Sequence[int], marginals: bool) -> np.ndarray:
    """A mask of the entries for each set of parties that measure."""
    if not marginals:
        return np.ones((1, *shape), bool)
    measures = np.moveaxis(np.indices(shape) > 0, 0, -1)
    sets = itertools.islice(itertools.product((False, True), repeat=len(shape)), 1, None)
    return np.stack([(measures == parties).all(-1) for parties in sets])


def _noise_needed(residual: Any, blocks: Any) -> Any:
    """A number ρ for which residual / ρ is local.

    On random signs ⟨M, a¹ ⊗ … ⊗ aᴺ⟩ has mean square ‖M‖², so every local bound is at least ‖M‖, and
    the unit ball is local. With marginals this holds for each block, if the others toss coins.
    """
    squares = blocks.astype(residual.dtype) * residual[None] ** 2
    return (squares.reshape(len(blocks), -1).sum(1) ** 0.5).sum()


def _distance(x: Array, inflate: Callable[[Array], Array], target: Array) -> Array:
    return jnp.sum((inflate(x) - target) ** 2) / 2


def _undecided(
    inflate: Callable[[Array], Array], target: Array, blocks: Array, room: Array, state: fw.State
) -> Array:
    near = _noise_needed(target - inflate(state.x), blocks) <= room
    return ~near & (state.gap > _SEPARATED * state.value)


@jax.jit
def _argmin(polytope: LocalPolytope, direction: Array) -> Array:
    return polytope.argmin(direction)


@jax.jit
def _combine(lmo: Any, atoms: Any, weights: Array, like: Array) -> Array:
    return lmo.combine(atoms, weights, like)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Orbits(fw.lmo.CompactOracle):
    """A symmetric subspace whose atoms also keep a strategy from their orbit, for the model."""

    subspace: fw.lmo.Subspace

    def init_memory(self, like: Array) -> Array:
        return self.subspace.init_memory(like)

    def search(self, direction: Array, memory: Array, x: Array, enough: Array) -> fw.lmo.Answer:
        full = self.subspace.inflate(x)
        (pulled_back,) = jax.vjp(self.subspace.deflate, full)[1](direction)
        answer = self.subspace.lmo.search(pulled_back, memory, full, enough)
        return answer._replace(atom=self._atom(answer.atom, full))

    def expand(self, atom: tuple, like: Array) -> Array:
        return atom[0]

    def compress(self, vertex: Array) -> tuple:
        full = self.subspace.inflate(vertex)
        return self._atom(self.subspace.lmo.compress(full), full)

    def _atom(self, strategy: tuple, full: Array) -> tuple:
        return self.subspace.deflate(self.subspace.lmo.expand(strategy, full)), strategy
