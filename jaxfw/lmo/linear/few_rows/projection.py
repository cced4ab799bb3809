"""The z of the region that minimises Σ (zᵢ − yᵢ)² / wᵢ, by Newton's method on the dual.

Multipliers λ of the rows give z = clip(y − W Aᵀλ). The dual function is concave and piecewise
quadratic, and its gradient is the excess Az − b.

    repeat:  take the rows that have a multiplier or are broken, and the entries not clipped
             if a combination of those rows has an excess and no such entry:  d ← that combination
             else:  d ← (A W Aᵀ)⁻¹(Az − b)
             λ ← the best point along d at which no inequality has a negative multiplier

If the dual rises without end, d is Farkas's proof that the region is empty. The point y − W Aᵀλ is
updated, never formed anew. So each round mends the rounding of the last, however far off y is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfw._kernels import select, tree
from jaxfw._kernels.ramps import Ramps, crossing
from jaxfw._kernels.tree import matmul
from jaxfw.lmo.linear.few_rows.face import Face, factorise
from jaxfw.lmo.linear.few_rows.region import CutBox

_ROUNDS_A_ROW, _FIXED_ROUNDS = 30, 100  # several times what a jump between far vertices takes
_LEAST_ULPS, _MOST_ULPS = 2, 16  # of a row's terms; well within what counts as tight
_ROUNDS_AN_ULP = 8  # most searches are over by then


class Nearest(NamedTuple):
    point: Array
    """Unless it was found: the hint or else NaN, with a derivative of NaN."""
    multipliers: Array
    free: Array
    found: Array


class _Dual(NamedTuple):
    multipliers: Array
    unclipped: Array
    excess: Array
    terms: Array
    barred: Array
    """Rows whose multiplier has stopped a step at zero. They sit out until one is not stopped."""
    guesses: Array
    """Whether the next direction supposes that the answer lies on the face of the hint."""
    idle: Array
    """Rounds since the last move that have barred no row. The second ends the search."""
    rounds: Array

    @property
    def rounding(self) -> Array:
        """The excess that needs no mending. It grows, which ends any cycle among roundings."""
        ulps = jnp.minimum(_LEAST_ULPS + self.rounds // _ROUNDS_AN_ULP, _MOST_ULPS)
        return ulps.astype(self.terms.dtype) * tree.epsilon(self.terms) * self.terms


class _Direction(NamedTuple):
    multipliers: Array
    pull: Array
    """Aᵀ times them."""
    slope: Array
    length: Array
    """Newton's, or 0 where the dual has no curvature."""


@jax.custom_jvp
def nearest(box: CutBox, y: Array, weights: Array, hint: Array | None) -> Nearest:
    """The answer is likely to lie on the face of the `hint`. The weights have no derivative."""
    return _ascend(box, y, weights, hint)


@jax.jit
def _ascend(box: CutBox, y: Array, weights: Array, hint: Array | None) -> Nearest:
    lower, upper = box.bounds

    def round_(dual: _Dual) -> _Dual:
        d = _direction(box, dual, weights, hint)
        falls = ~box.equations & (d.multipliers < 0)
        to_zero = jnp.where(falls, tree.divide(dual.multipliers, -d.multipliers), jnp.inf)
        t = _best_length(box, dual, weights, d, to_zero.min())
        u, stopped = _moved(box, dual.unclipped, t * (weights * d.pull)), to_zero.min() <= t
        return _Dual(
            jnp.where(to_zero <= t, 0, dual.multipliers + t * d.multipliers),
            u,
            *box.excess(jnp.clip(u, lower, upper)),
            barred=stopped & (dual.barred | (to_zero <= t)),
            guesses=stopped & dual.guesses,
            idle=jnp.where(t > 0, 0, dual.idle + (~stopped).astype(jnp.int32)),
            rounds=dual.rounds + 1,
        )

    def goes_on(dual: _Dual) -> Array:
        in_time = dual.rounds < _ROUNDS_A_ROW * len(box.A) + _FIXED_ROUNDS
        return in_time & (dual.idle < 2) & ~_is_optimal(box, dual, dual.rounding)

    zeros, sums = jnp.zeros_like(box.sides), box.excess(jnp.clip(y, lower, upper))
    flags = jnp.array(hint is not None), jnp.int32(0)
    end = lax.while_loop(goes_on, round_, _Dual(zeros, y, *sums, zeros != 0, *flags, jnp.int32(0)))
    z = jnp.clip(end.unclipped, lower, upper)
    found = _is_optimal(box, end, box.leeway * end.terms) & tree.all_finite(z)
    found &= jnp.all(lower <= upper)
    point = jnp.where(found, z, jnp.nan if hint is None else hint)
    return Nearest(point, end.multipliers, z == end.unclipped, found)


def _direction(box: CutBox, dual: _Dual, weights: Array, hint: Array | None) -> _Direction:
    u, (lower, upper) = dual.unclipped, box.bounds
    holds, free = _binds(box, dual) | (dual.excess > dual.rounding), (lower <= u) & (u <= upper)
    to_mend = excess = jnp.where(jnp.abs(dual.excess) > dual.rounding, dual.excess, 0)
    if hint is not None:
        holds, free = tree.where(dual.guesses, box.tight_at(hint), (holds, free))
        to_mend = jnp.where(dual.guesses, box.excess(jnp.where(free, u, hint))[0], excess)
    holds &= ~dual.barred
    face = factorise(box.A, holds, jnp.where(free, weights, 0), dual.terms)

    flat = _flat_combination(face, dual, holds)
    newton, length = _newton_combination(face, jnp.where(holds, to_mend, 0))
    is_flat = jnp.any(flat != 0) & ~dual.guesses
    d, length, excess = tree.where(
        is_flat, (flat, 0 * length, dual.excess), (newton, length, excess)
    )
    multipliers = matmul(d, face.mixture)
    slope = tree.vdot(multipliers, jnp.where(holds, excess, 0))
    return _Direction(multipliers, matmul(d, face.rows), slope, length)


def _binds(box: CutBox, dual: _Dual | Nearest) -> Array:
    return box.equations | (dual.multipliers > 0)


def _is_optimal(box: CutBox, dual: _Dual, allowed: Array) -> Array:
    return jnp.all(jnp.where(_binds(box, dual), jnp.abs(dual.excess), dual.excess) <= allowed)


def _flat_combination(face: Face, dual: _Dual, holds: Array) -> Array:
    """The row of the face that is worst off among those that no free entry can mend; else zero."""
    excess, sizes = matmul(face.mixture, jnp.where(holds, dual.excess, 0)), jnp.abs(face.mixture)
    noise = _LEAST_ULPS * tree.epsilon(excess) * matmul(sizes, dual.terms)
    unmet = holds & (face.scales == 0) & (jnp.abs(excess) > noise)
    worst = select.argmax(jnp.where(unmet, jnp.abs(excess) / sizes.sum(1), -1))
    return jnp.where(
        unmet & (jnp.arange(len(unmet), dtype=jnp.int32) == worst), jnp.sign(excess), 0
    )


def _newton_combination(face: Face, excess: Array) -> tuple[Array, Array]:
    """For an excess of size 1, since the slope is its square; and the size."""
    excess = matmul(face.mixture, excess)
    size = jnp.abs(excess * face.scales).max()
    return face.solve(tree.divide(excess, size)), size


def _best_length(box: CutBox, dual: _Dual, weights: Array, d: _Direction, limit: Array) -> Array:
    """Each entry lowers the dual's slope while it moves between its bounds. 0 if none is best."""
    u, (lower, upper), speed, slope = dual.unclipped, box.bounds, weights * d.pull, d.slope
    doubt = tree.epsilon(u) * tree.vdot(jnp.abs(d.multipliers), dual.terms) + _doubt(slope)
    near, far = jnp.where(speed > 0, upper, lower), jnp.where(speed > 0, lower, upper)
    start, end = (tree.divide(u - bound, speed, jnp.inf) for bound in (near, far))
    start, end = (jnp.where(end < 0, jnp.inf, jnp.maximum(t, 0)) for t in (start, end))
    height = jnp.abs(d.pull * (jnp.clip(u, lower, upper) - far))
    # Where the dual is flat, rounding alone must not carry the search past the last entry.
    level = jnp.where(d.length > 0, slope, slope - doubt)
    tolerance = jnp.where(d.length > 0, jnp.minimum(doubt, slope / 2), 0)
    t = crossing(Ramps(start, end, speed * d.pull, height), level, d.length, limit, tolerance)
    return jnp.where((slope > 0) & (t < jnp.inf), t, 0)


def _doubt(number: Array) -> Array:
    return 8 * tree.epsilon(number) * jnp.abs(number)


def _moved(box: CutBox, u: Array, move: Array) -> Array:
    """An entry that ends within rounding of a bound or of zero is put there."""
    u = u - move
    for mark in (0, *box.bounds):
        u = jnp.where(jnp.abs(u - mark) <= _doubt(move), mark, u)
    return u


@nearest.defjvp
def _nearest_jvp(primals: tuple, tangents: tuple) -> tuple[Nearest, Nearest]:
    """The rows that bind stay tight, and the entries that are clipped follow their bounds."""
    (box, y, weights, _), (change, dy, *_) = primals, tangents
    z, multipliers, free, _ = found = nearest(*primals)
    binds, rates = _binds(box, found), jnp.where(free, weights, 0)
    face = factorise(*lax.stop_gradient((box.A, binds, rates, box.excess(z)[1]))).following(box.A)

    pushed_down = y - weights * matmul(multipliers, box.A) < z
    on_lower = jnp.where(box.bounds[0] == box.bounds[1], pushed_down, z == box.bounds[0])
    dz = jnp.where(free, dy, jnp.where(on_lower, change.bounds[0], change.bounds[1]))
    dz -= rates * matmul(multipliers, change.A)
    drift, dual_change = matmul(change.A, z) - change.sides, jnp.zeros_like(multipliers)
    for _ in range(2):  # the second round mends the rounding of the first
        d = face.solve(matmul(face.mixture, jnp.where(binds, matmul(box.A, dz) + drift, 0)))
        dz, dual_change = dz - rates * matmul(d, face.rows), dual_change + matmul(d, face.mixture)
    fixed: list = [np.zeros(mask.shape, jax.dtypes.float0) for mask in found[2:]]
    return found, Nearest(
        dz * jnp.where(found.found, 1, jnp.nan).astype(dz.dtype), dual_change, *fixed
    )
