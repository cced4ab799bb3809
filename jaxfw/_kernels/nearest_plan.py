"""Projection onto the nonnegative matrices with given row and column sums, and onto their faces.

Both subtract a shift uᵢ + vⱼ from the entries, chosen so that the sums come out right. The nearest
plan to y is the positive part of the shifted y. The mean of the masses must be about 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import assignment, plans, tree
from jaxfw._kernels.plans import Sides
from jaxfw._kernels.tree import matmul

_DAMPING = 0.1  # times the error of the sums, as in the method of Levenberg and Marquardt
_FORCING = 0.1  # the share of that error which a Newton step may leave
_ROUNDING_ULPS = 8  # of a sum
_SHRINK = 8  # from one stage's masses to the next
_ROUGH = 0.5  # the error at which the last stage but one hands over
_NEAR = 4  # Newton's method needs no stages if no entry is further off than this


def margins(matrix: Array) -> Sides:
    """The row sums and the column sums, by products, which are faster than reductions."""
    return Sides(
        matmul(matrix, jnp.ones_like(matrix[0])), matmul(jnp.ones_like(matrix[:, 0]), matrix)
    )


def fit_shifts(support: Array, matrix: Array) -> Sides:
    """The shifts that are nearest to the matrix, in least squares with weights of at most 1."""
    matrix = jnp.where(support, support.astype(matrix.dtype) * matrix, 0)
    size = jnp.abs(matrix).max()
    matrix = tree.divide(matrix, size)
    noise = jnp.finfo(matrix.dtype).eps * margins(jnp.abs(matrix)).largest()
    return tree.scale(size, _solve(support.astype(matrix.dtype), margins(matrix), None, noise))


def along_face(support: Array, direction: Array) -> Array:
    """The nearest matrix with this support whose rows and columns sum to zero."""

    def remove_shifts(_: object, matrix: Array) -> Array:
        return jnp.where(support, matrix - fit_shifts(support, matrix).spread(), 0)

    # An orthogonal projection is its own transpose; saying so lets reverse mode pass the loop.
    return lax.custom_linear_solve(lambda matrix: matrix, direction, remove_shifts, symmetric=True)


@jax.custom_jvp
def projection_of(y: Array, x: Array) -> Array:
    """x, which is the plan nearest to y, with its derivative by y."""
    return x


@projection_of.defjvp
def _projection_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = projection_of(*primals)
    return x, along_face(x > 0, tangents[0])


def doubly_stochastic(y: Array) -> Array:
    """The nearest plan to a square matrix, with masses of 1."""
    eps = tree.epsilon(y)
    end = _settled(_first_shift(y), None, 0.0)
    found = jnp.isfinite(y).all() & (end.error <= eps ** (2 / 3))
    return jnp.where(found, jnp.where(end.z > eps, jnp.minimum(end.z, 1), 0), jnp.nan)


def _first_shift(y: Array) -> Array:
    """A shifted square y whose positive part is not far from doubly stochastic."""
    n = len(y)
    z = y - y.max(1, keepdims=True)
    z = z - z.max(0, keepdims=True)

    def from_the_affine_hull() -> Array:
        means = tree.scale(1 / n, margins(z))
        return z - means.spread() + (means.rows.mean() + 1 / n)

    def from_the_best_permutation() -> Array:
        # Newton's method would crawl through what is nearly a linear program.
        columns, prices = assignment.solve(-z, assignment.cold_start(n, z.dtype))
        gains = z + prices[None]
        gains = jnp.minimum(gains - jnp.take_along_axis(gains, columns[:, None], 1), 0)
        return gains + 0.5

    return lax.cond(z.min() < -n, from_the_best_permutation, from_the_affine_hull)


class _Stage(NamedTuple):
    z: Array
    shifts: Array
    """Of the columns."""
    inflation: Array
    """Of the masses, in the next stage; 0 after the last."""
    error: Array


def shifted(y: Array, masses: Sides, near: Array, shifts: Sides) -> tuple[Array, Array]:
    """The shifted y whose positive part is the nearest plan, or NaN, and the shifts of its columns.

    The first shifts should make y like the plan `near`. If they do not, Newton's method would crawl
    through what is nearly a linear program. So it starts with masses that are large enough to make
    the problem an easy one, and shrinks them in stages.
    """
    z = y - shifts.spread()
    distance = jnp.where(near > 0, jnp.abs(z - near), jnp.where(plans.room(masses) > 0, z, 0)).max()

    def stage(last: _Stage) -> _Stage:
        is_last, size = last.inflation == 1, last.inflation
        # What a stage leaves undone grows with each later one.
        is_rough = ~is_last & (size <= _SHRINK)
        # Earlier stages may have swamped the small entries of y, so go back to it while that helps.
        fresh = y - last.shifts[None]
        fresh += (last.z.max(1) - fresh.max(1))[:, None]
        z = jnp.where(tree.epsilon(y) ** 0.5 * last.shifts.max() < size, fresh, last.z) / size
        end = _settled(z, masses, jnp.where(is_rough, _ROUGH, 0).astype(y.dtype))
        shifts = last.shifts + size * end.shifts
        inflation = jnp.where(is_last, 0, jnp.maximum(size / _SHRINK, 1))
        return _Stage(size * end.z, shifts - shifts.min(), inflation, end.error)

    inflation = jnp.where(jnp.isfinite(distance), jnp.maximum(distance / _NEAR, 1), 1)
    first = _Stage(z, shifts.columns, inflation, distance)
    end = lax.while_loop(lambda last: last.inflation > 0, stage, first)
    found = jnp.isfinite(y).all() & (end.error <= tree.epsilon(y) ** (2 / 3))
    return jnp.where(found, end.z, jnp.nan), end.shifts


def positive_part(z: Array, masses: Sides) -> Array:
    """The plan in a shifted matrix. A line whose mass is lost in rounding gets it back."""
    room, eps = plans.room(masses), tree.epsilon(z)
    x = jnp.where(z <= eps * jnp.minimum(room, 1), 0, jnp.minimum(z, room))
    # It goes to the best entry whose other line is heavy enough not to notice.
    lost = Sides(*(side == 0 for side in margins(x)))
    heavy = Sides(*(side >= side.mean() / 2 for side in masses))
    in_row = z == jnp.where(heavy.columns[None], z, -jnp.inf).max(1, keepdims=True)
    in_column = z == jnp.where(heavy.rows[:, None], z, -jnp.inf).max(0, keepdims=True)
    x = jnp.where((lost.rows[:, None] & in_row) | (lost.columns[None] & in_column), room, x)
    return plans.rescaled(x, masses)


class _Newton(NamedTuple):
    z: Array
    shifts: Array
    """What has been subtracted from the columns."""
    excess: Sides
    error: Array
    previous_error: Array
    rounds: Array


def _settled(z: Array, masses: Sides | None, goal: Array | float) -> _Newton:
    """Shift z until its positive part has these sums (None: ones), by a semismooth Newton method.

    The shifts are absorbed into the matrix at every step. The entries that matter are then of the
    size of the masses, so the sums come out right to rounding however large z was.
    """
    eps = tree.epsilon(z)
    rounding = _ROUNDING_ULPS * eps
    sums = Sides(jnp.ones_like(z[:, 0]), jnp.ones_like(z[0])) if masses is None else masses
    scales = Sides(*(jnp.maximum(side, 1) for side in sums))

    def at(z: Array, shifts: Array, previous_error: Array, rounds: Array) -> _Newton:
        if masses is not None:
            # A light line would take long to rise by its own excess.
            z -= jnp.minimum(z.max(1) - masses.rows / z.shape[1], 0)[:, None]
            lift = jnp.minimum(z.max(0) - masses.columns / z.shape[0], 0)
            z, shifts = z - lift[None], shifts + lift
        excess = tree.sub(margins(jnp.maximum(z, 0)), sums)
        error = Sides(*map(jnp.divide, excess, scales)).largest()
        return _Newton(z, shifts, excess, error, previous_error, rounds)

    def improve(last: _Newton) -> _Newton:
        z, excess, error = last.z, last.excess, last.error
        accuracy = jnp.maximum(error * jnp.minimum(error, _FORCING), rounding / 4)
        # Rounding leaves an excess that no shift removes. Each line keeps a share like its damping.
        damping = tree.scale(_DAMPING * jnp.clip(error, eps**0.75, 1), scales)
        fall = _solve((z > 0).astype(z.dtype), excess, damping, accuracy)
        length = plans.step_length(0.0, 1.0, -z, fall, tree.vdot(fall, excess))
        fall = tree.scale(length, fall)
        return at(z - fall.spread(), last.shifts + fall.columns, error, last.rounds + 1)

    def unfinished(last: _Newton) -> Array:
        stuck_in_noise = (last.error < 8 * rounding) & (last.error >= last.previous_error)
        goes_on = last.error > jnp.maximum(goal, rounding)
        return goes_on & ~stuck_in_noise & (last.rounds < 200 + 10 * max(z.shape))

    first = at(z, jnp.zeros_like(z[0]), jnp.array(jnp.inf, z.dtype), jnp.int32(0))
    return lax.while_loop(unfinished, improve, first)


class _Conjugate(NamedTuple):
    columns: Array
    residual: Array
    search: Array
    energy: Array
    rounds: Array


def _solve(support: Array, sums: Sides, damping: Sides | None, accuracy: Array) -> Sides:
    """Shifts with margins(support · spread(shifts)) + damping · shifts = sums.

    The row shifts are eliminated, and conjugate gradients find the column shifts.
    """
    counts = margins(support) if damping is None else tree.add(margins(support), damping)
    per_row, per_column = (tree.divide(1, side) for side in counts)

    def iterate(last: _Conjugate) -> _Conjugate:
        v, residual, search, energy, rounds = last
        image = counts.columns * search - matmul(per_row * matmul(support, search), support)
        curvature = jnp.sum(search * image)
        # Rounding leaves a residual along the null space, which no step can remove.
        curved = curvature > jnp.finfo(v.dtype).eps * jnp.sum(counts.columns * search**2)
        length = jnp.where(curved, tree.divide(energy, curvature), 0)
        v, residual = v + length * search, residual - length * image
        new_energy = jnp.where(curved, jnp.sum(per_column * residual**2), 0)
        search = per_column * residual + tree.divide(new_energy, energy) * search
        return _Conjugate(v, residual, search, new_energy, rounds + 1)

    def unfinished(last: _Conjugate) -> Array:
        goes_on = (jnp.abs(last.residual).max() > accuracy) & (last.energy > 0)
        return goes_on & (last.rounds < 4 * min(support.shape) + 10)

    residual = sums.columns - matmul(per_row * sums.rows, support)
    search = per_column * residual
    zero, energy = jnp.zeros_like(residual), jnp.sum(search * residual)
    end = lax.while_loop(
        unfinished, iterate, _Conjugate(zero, residual, search, energy, jnp.int32(0))
    )
    v = end.columns
    return Sides(per_row * (sums.rows - matmul(support, v)), v)
