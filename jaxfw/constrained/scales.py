"""The scale of each row, so that neither the penalty nor the tolerance depends on its units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import matrices, tree
from jaxfw._kernels.norms import euclidean
from jaxfw._kernels.tree import Tree
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw.constrained.rows import Rows

_PROBES = 8  # random products with J; they give each row's norm to within a factor of about two
_STEP = 1e-3  # of the way to a vertex, over which a row's curvature is measured
_FLATTEST = 0.01  # of a parabola's slope, so that an impossible row keeps a finite weight
_ULPS = 8  # a violation of so many roundings is none


class Survey(NamedTuple):
    """What is measured once, at the start."""

    size: Array
    """About the width of the region."""
    curvatures: Array
    """How fast each ‖∇cᵢ‖ changes along a move."""
    mixes: Array
    """Whether steps may spread the rounding of the largest entry of x over the others."""

    @classmethod
    def of(cls, rows: Rows, x: Tree, vertex: Tree, mixes: bool) -> "Survey":
        step, size = tree.scale(_STEP, tree.sub(vertex, x)), euclidean(x)
        size = jnp.maximum(euclidean(step) / _STEP, size)
        here, there = lax.map(
            lambda share: _norms(rows, tree.add_scaled(x, share, step))[0], jnp.arange(2)
        )
        curvatures = tree.divide(jnp.abs(there - here), euclidean(step))
        return cls(jnp.where(size > 0, size, 1), curvatures, jnp.array(mixes))


class RowScales(NamedTuple):
    slopes: Array
    """About ‖∇cᵢ‖ where the row meets its bound. It turns a change of cᵢ into a distance."""
    terms: Array
    """The norm of the terms xⱼ·∂cᵢ/∂xⱼ."""
    peak_terms: Array
    """The most that it has been."""
    rounding: Array
    """The error of cᵢ."""

    @classmethod
    def at(cls, rows: Rows, x: Tree, values: Array, survey: Survey, peak: Array) -> "RowScales":
        slopes, terms = _norms(rows, x)
        # The terms of a row such as x₁ = 0 vanish with its violation. It is then held against a
        # typical entry of x, unless it has never been that large, as when units are unlike.
        peak, typical = jnp.maximum(peak, terms), euclidean(x) / tree.size(x) ** 0.5
        terms = jnp.maximum(terms, jnp.minimum(peak, slopes * typical))
        spread = jnp.where(survey.mixes, slopes * tree.max_abs(x), terms)
        rounding = tree.epsilon(x) * (jnp.abs(values) + spread)
        # A row may be flat at x, as ‖x‖² is at 0. A parabola gains this slope up to the bound.
        room = matrices.finite(jnp.minimum(values - rows.lower, rows.upper - values))
        gained = jnp.sqrt(2 * survey.curvatures) * jnp.sqrt(jnp.abs(room))
        slopes = jnp.hypot(slopes, jnp.where(room > 0, gained, _FLATTEST * gained))
        slopes = jnp.where(slopes > 0, slopes, jnp.abs(room) / survey.size)
        return cls(jnp.where(slopes > 0, slopes, 1), terms, peak, rounding)

    def weights(self, rho: Array) -> Array:
        """w, such that ½Σ wᵢrᵢ² is ρ/2 times the squared distances."""
        return rho / self.slopes / self.slopes

    def tolerance(self, y: Array, rho: Array) -> Array:
        """The default: half of the digits, or the least violation that still changes y."""
        eps = tree.epsilon(y)
        unnoticed = eps * jnp.abs(y) / self.weights(rho)
        return eps**0.5 * self.terms + _ULPS * (self.rounding + unnoticed)


def _norms(rows: Rows, x: Tree) -> tuple[Array, Array]:
    """For each row, about ‖∇cᵢ‖ and ‖∇cᵢ ∘ x‖. J is never formed."""
    vector = as_vector(x)
    # The transpose of Jᵀ, since a function with a `custom_vjp` has no forward mode.
    _, push = jax.vjp(rows.at(x)[1], jnp.zeros_like(rows.lower))

    def probe(seed: Array) -> Array:
        noise = 3**0.5 * matrices.noise(vector.shape, seed, vector.dtype)
        return jnp.stack([push(from_vector(v, x))[0] for v in (noise, noise * vector)])

    products = matrices.finite(lax.map(probe, jnp.arange(_PROBES)))
    peaks = jnp.abs(products).max(0)  # squares may overflow
    slopes, terms = peaks * jnp.sqrt(jnp.mean(tree.divide(products, peaks[None]) ** 2, 0))
    return slopes, terms
