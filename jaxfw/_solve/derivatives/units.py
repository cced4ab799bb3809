"""The derivative of x in the units of the curvature, for an oracle that steps in a metric.

A solution is a fixed point of the step in any metric. In the one that equilibrates the Hessian,
the linear system is well scaled even where the entries of x span many orders of magnitude.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._kernels import equilibration, tree
from jaxfw._solve.derivatives.face import Point
from jaxfw._solve.derivatives.model import VectorProblem
from jaxfw._solve.derivatives.system import Curvature, System

_UNLIKE = 100  # within this factor, units are not worth the noise of their estimate


class Scaled(NamedTuple):
    """The region near a solution, as in `Chart`, for the variable x / units."""

    units: Array
    along: Callable[[Array], Array]
    shift: Array | None
    """In the units of x itself."""

    @classmethod
    def of(
        cls, model: VectorProblem, change: VectorProblem, point: Point, extent: Array
    ) -> "Scaled":
        step: Any = model.metric_step
        tangent: Any = model.metric_tangent
        units = _units(*lax.stop_gradient((model.gradient, point, extent)))
        x, g, weights = lax.stop_gradient((point.x, point.grad, point.step * units**2))
        z, face = lax.stop_gradient((step(x, g, weights), tangent))
        _, along = jax.linearize(lambda v: face(z, units**2, v / units) / units, x)
        return cls(units, along, step.varied(change.metric_step, lambda step: step(x, g, weights)))

    def move(self, system: System) -> Array:
        units, curvature = self.units, system.curvature
        in_units = system._replace(
            curvature=curvature._replace(times=lambda v: units * curvature.times(units * v)),
            pull=None if system.pull is None else units * system.pull,
        )
        shift = jnp.zeros_like(units) if self.shift is None else self.shift / units
        return units * in_units.move(self.along, shift)


def _units(gradient: Callable[[Array], Array], point: Point, extent: Array) -> Array:
    """Those in which the step η is about right for every entry; ones if it is so already."""
    x, eps = point.x, point.eps
    curvature = Curvature.of(gradient, x, extent)
    found = equilibration.equilibrate(lambda v, _: curvature.times(v), equilibration.guess(x))
    # Where f is nearly linear the step is shorter, so that it does not swamp x.
    longest = jnp.sqrt(tree.divide(extent.max(), eps ** (1 / 3) * jnp.abs(point.grad), jnp.inf))
    units = jnp.minimum(found.units, longest)
    most, least = (
        jnp.where(found.curved, units, 0).max(),
        jnp.where(found.curved, units, jnp.inf).min(),
    )
    units = jnp.where(
        found.curved, units, jnp.where(curvature.finite, jnp.minimum(most, longest), least)
    )
    return jnp.where(most > _UNLIKE * least, units * lax.rsqrt(point.step), 1)
