"""A symmetric linear solver that is safe on singular systems."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfw._kernels import tree


def solve(apply: Callable[[Array], Array], b: Array, accuracy: ArrayLike, eps: float) -> Array:
    """The shortest z that minimises ‖apply(z) − b‖, for a symmetric operator of size about one.

    It is linear in b, for every transformation of JAX. `accuracy` is the relative residual to
    reach, and `eps` the operator's rounding error. If the iteration gets nowhere, z is NaN.
    """

    def scaled(apply: Callable[[Array], Array], b: Array) -> Array:
        size = jnp.abs(b).max()
        b = tree.divide(b, size)
        return size * iterate(apply, b, accuracy * tree.norm(b), eps)

    return lax.custom_linear_solve(apply, b, scaled, symmetric=True)


def iterate(apply: Callable[[Array], Array], b: Array, tolerance: ArrayLike, eps: float) -> Array:
    """The loop of `solve`, to an absolute tolerance and without derivatives.

    Unlike conjugate gradients, conjugate residuals settle if b is outside the range.
    """
    most_rounds = min(2000 + 20 * b.size, 100_000)

    def improve(carry: tuple) -> tuple:
        z, residual, search, image, energy, largest, _, rounds = carry
        pushed = apply(residual)
        new_energy, squared = tree.vdot(residual, pushed), tree.vdot(residual, residual)
        largest = jnp.maximum(largest, tree.divide(jnp.abs(new_energy), squared))
        # What is left of b lies in the null space.
        flat = jnp.abs(new_energy) <= 4 * eps * largest * squared
        momentum = tree.divide(new_energy, energy)
        search, image = residual + momentum * search, pushed + momentum * image
        length = jnp.where(flat, 0, tree.divide(new_energy, tree.vdot(image, image)))
        z, residual = z + length * search, residual - length * image
        return z, residual, search, image, new_energy, largest, flat, rounds + 1

    def unfinished(carry: tuple) -> Array:
        _, residual, *_, flat, rounds = carry
        return (tree.norm(residual) > tolerance) & ~flat & (rounds < most_rounds)

    zeros, zero = jnp.zeros_like(b), jnp.zeros_like(b.sum())
    start = (zeros, b, zeros, zeros, zero, zero + 1, zero > 0, 0)
    z, residual, *_, flat, _ = lax.while_loop(unfinished, improve, start)
    # Then z has strayed along that residual, and along no other null direction.
    strayed = tree.divide(tree.vdot(z, residual), tree.vdot(residual, residual))
    outside_range = flat & (tree.norm(residual) > eps**0.25 * tree.norm(b))
    z = z - jnp.where(outside_range, strayed, 0) * residual
    solved = flat | (tree.norm(residual) <= jnp.sqrt(tolerance * tree.norm(b)) + tolerance)
    return jnp.where(solved, z, jnp.nan)
