"""Projection onto the doubly stochastic matrices and onto their faces.

Both subtract a shift uᵢ + vⱼ from the entries, chosen so that the row and column sums come out
right. The 2n numbers are kept as one array of shape (2, n), and so are the sums.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import assignment, tree

_MAX_HALVINGS = 40
_DAMPING = 0.1
_FORCING = 0.1


def margins(matrix: Array) -> Array:
    """The row sums and the column sums."""
    ones = jnp.ones_like(matrix[0])
    return jnp.stack([tree.matmul(matrix, ones), tree.matmul(ones, matrix)])


def spread(shifts: Array) -> Array:
    """The matrix uᵢ + vⱼ."""
    return shifts[0][:, None] + shifts[1][None]


def fit_shifts(support: Array, matrix: Array) -> Array:
    """The shifts that are nearest to the matrix on the support, in least squares."""
    matrix = jnp.where(support, matrix, 0)
    size = jnp.abs(matrix).max()
    matrix = tree.divide(matrix, size)
    noise = jnp.finfo(matrix.dtype).eps * margins(jnp.abs(matrix)).max()
    return size * _solve(support.astype(matrix.dtype), margins(matrix), 0.0, noise)


def along_face(support: Array, direction: Array) -> Array:
    """The nearest matrix with this support whose rows and columns sum to zero."""

    def remove_shifts(_: object, matrix: Array) -> Array:
        return jnp.where(support, matrix - spread(fit_shifts(support, matrix)), 0)

    # An orthogonal projection is its own transpose; saying so lets reverse mode pass the loop.
    return lax.custom_linear_solve(lambda matrix: matrix, direction, remove_shifts, symmetric=True)


@jax.custom_jvp
def project(y: Array) -> Array:
    """The nearest doubly stochastic matrix, max(y − uᵢ − vⱼ, 0), by a semismooth Newton method.

    The shifts are absorbed into the matrix at every step. The entries that matter are then of size
    one, so the sums come out right to rounding however large y is.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    rounding = 8 * eps

    def newton_step(carry: tuple) -> tuple:
        z, excess, error, _, rounds = carry
        support = (z > 0).astype(z.dtype)
        accuracy = jnp.maximum(error * jnp.minimum(error, _FORCING), rounding / 4)
        shifts = _solve(support, excess, _DAMPING * jnp.clip(error, eps**0.5, 1), accuracy)
        z = z - _step_length(z, shifts, jnp.sum(shifts * excess)) * spread(shifts)
        excess = margins(jnp.maximum(z, 0)) - 1
        return z, excess, jnp.abs(excess).max(), error, rounds + 1

    def unfinished(carry: tuple) -> Array:
        _, _, error, previous, rounds = carry
        stuck_in_noise = (error < 8 * rounding) & (error >= previous)
        return (error > rounding) & ~stuck_in_noise & (rounds < 200 + 10 * len(y))

    z = _first_shift(y)
    excess = margins(jnp.maximum(z, 0)) - 1
    error = jnp.abs(excess).max()
    z, _, error, _, _ = lax.while_loop(unfinished, newton_step, (z, excess, error, 2 * error, 0))
    found = jnp.isfinite(y).all() & (error <= eps ** (2 / 3))
    return jnp.where(found, jnp.where(z > eps, jnp.minimum(z, 1), 0), jnp.nan)


@project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = project(*primals)
    return x, along_face(x > 0, *tangents)


def _first_shift(y: Array) -> Array:
    """A shifted y whose positive part is not far from the answer."""
    n = len(y)
    z = y - y.max(1, keepdims=True)
    z = z - z.max(0, keepdims=True)

    def from_the_affine_hull() -> Array:
        means = margins(z) / n
        return z - spread(means) + (means[0].mean() + 1 / n)

    def from_the_best_permutation() -> Array:
        # Newton's method would crawl through what is nearly a linear program.
        columns, prices = assignment.solve(-z, assignment.cold_start(n, z.dtype))
        gains = z + prices[None]
        gains = jnp.minimum(gains - jnp.take_along_axis(gains, columns[:, None], 1), 0)
        return gains + 0.5

    return lax.cond(z.min() < -n, from_the_best_permutation, from_the_affine_hull)


def _step_length(z: Array, shifts: Array, slope: Array) -> Array:
    """Armijo's rule on the dual, whose rise above its tangent is summed without cancellation."""

    def too_long(length: Array) -> Array:
        before, moved = jnp.maximum(z, 0), z - length * spread(shifts)
        rise = (jnp.maximum(moved, 0) - before) ** 2 / 2 - before * jnp.minimum(moved, 0)
        return (rise.sum() > 0.9 * length * slope) & (length > 2.0**-_MAX_HALVINGS)

    return lax.while_loop(too_long, lambda length: length / 2, jnp.ones_like(slope))


def _solve(support: Array, sums: Array, damping: Array | float, accuracy: Array) -> Array:
    """Shifts with margins(support · spread(shifts)) + damping · shifts = sums.

    The row shifts are eliminated, and conjugate gradients find the column shifts.
    """
    counts = margins(support) + damping
    per_row, per_column = tree.divide(jnp.ones_like(counts), counts)

    def iterate(carry: tuple) -> tuple:
        v, residual, search, energy, rounds = carry
        image = counts[1] * search - tree.matmul(per_row * tree.matmul(support, search), support)
        curvature = jnp.sum(search * image)
        # Rounding leaves a residual along the null space, which no step can remove.
        curved = curvature > jnp.finfo(v.dtype).eps * jnp.sum(counts[1] * search**2)
        length = jnp.where(curved, tree.divide(energy, curvature), 0)
        v, residual = v + length * search, residual - length * image
        new_energy = jnp.where(curved, jnp.sum(per_column * residual**2), 0)
        search = per_column * residual + tree.divide(new_energy, energy) * search
        return v, residual, search, new_energy, rounds + 1

    def unfinished(carry: tuple) -> Array:
        _, residual, _, energy, rounds = carry
        return (
            (jnp.abs(residual).max() > accuracy) & (energy > 0) & (rounds < 4 * len(support) + 10)
        )

    residual = sums[1] - tree.matmul(per_row * sums[0], support)
    search = per_column * residual
    start = jnp.zeros_like(residual), residual, search, jnp.sum(search * residual), 0
    v = lax.while_loop(unfinished, iterate, start)[0]
    return jnp.stack([per_row * (sums[0] - tree.matmul(support, v)), v])
