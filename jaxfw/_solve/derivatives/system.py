"""The linear system for the derivative of x, solved from products alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import conjugate_residuals, matrices, tree


class Curvature(NamedTuple):
    """The objective's Hessian H at the solution."""

    times: Callable[[Array], Array]
    size: Array
    """A typical eigenvalue."""
    finite: Array
    """For each entry. H may be infinite at a bound, where nothing moves; `times` skips those."""

    @classmethod
    def of(cls, gradient: Callable[[Array], Array], x: Array, extent: Array) -> "Curvature":
        # Reverse mode, since an objective with a `custom_vjp` allows no other.
        _, transposed = jax.vjp(gradient, x)
        trial = tree.divide(extent, extent.max(), 1) * matrices.noise(x.shape, 0, x.dtype)
        (image,) = lax.stop_gradient(transposed(trial))
        finite = jnp.isfinite(image)
        image, scale = matrices.normalised(jnp.where(finite & (trial != 0), image, 0))

        def times(vector: Array) -> Array:
            return jnp.where(finite, transposed(jnp.where(finite, vector, 0))[0], 0)

        return cls(times, scale * tree.norm(image) / tree.norm(trial), finite)


class System(NamedTuple):
    """The objective's part in dx = d project(x − η∇f)."""

    curvature: Curvature
    step: Array
    """η."""
    pull: Array | None
    """How the gradient changes while x stays; None if the objective's numbers are fixed."""
    accuracy: Array
    eps: float

    def gradient_change(self, move: Array | None) -> Array:
        if move is None:
            return (
                jnp.zeros_like(self.curvature.finite, self.step.dtype)
                if self.pull is None
                else self.pull
            )
        return self.curvature.times(move) + (0 if self.pull is None else self.pull)

    def solve(self, apply: Callable[[Array], Array], b: Array) -> Array:
        return conjugate_residuals.solve(apply, b, self.accuracy, self.eps)

    def move(self, along: Callable[[Array], Array], shift: Array) -> Array:
        """Solve dx = M(I − ηH)dx + push, where M is `along` and push = shift − ηM · pull.

        With dx = push + Mz, the system for z is symmetric: (M − M(I − ηH)M)z = M(I − ηH)push. On a
        polytope its matrix is the Hessian within the optimal face. For a projection, z is zero.
        """

        def descend(vector: Array) -> Array:
            return vector - self.step * self.curvature.times(vector)

        def settle(push: Array) -> Array:
            size = jnp.abs(push).max()
            push = tree.divide(push, size)
            z = conjugate_residuals.iterate(
                lambda z: along(z - descend(along(z))),
                along(descend(push)),
                self.accuracy * tree.norm(push),
                self.eps,
            )
            rest = along(z)
            moved = jnp.abs(rest) > self.eps**0.5  # the loosest accuracy, for a push of size 1
            unknown = ~self.curvature.finite & moved
            return size * jnp.where(unknown.any(), jnp.nan, push + rest)

        return lax.custom_linear_solve(
            lambda move: move - along(descend(move)),
            shift if self.pull is None else shift - along(self.step * self.pull),
            solve=lambda _, push: settle(push),
            transpose_solve=lambda _, weight: weight + descend(settle(along(weight))),
        )
