"""The objective as a function of the weights of an active set: its model, and a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._core.active_set import ActiveSet
from jaxfw._core.curvature import has_hessian
from jaxfw._core.objective import Objective
from jaxfw._kernels import reductions, select, tree
from jaxfw._kernels.control import in_place_when
from jaxfw._kernels.tree import Tree
from jaxfw.lmo.base import Oracle
from jaxfw.methods.corrective.factor import Factor

_SUFFICIENT = 1e-4  # Armijo's share of the predicted decrease
_ULPS = 4  # the rounding of a value or a score
_SHORTEST, _LONGEST = 1e-3, 0.5  # what is kept of a rejected move
_OFF_THE_EDGE = 0.8  # of a move that ends outside the domain, as when it empties a slot
_TINY_DIGITS = 0.75  # a move that leaves this share of the digits of the weights alone is tiny
_MAX_TRIALS = 64  # by then a move has shrunk below any rounding


class Mixture(NamedTuple):
    """x = Σ wᵢvᵢ with f and its gradient there, and what it took to get there."""

    weights: Array
    x: Tree
    value: Array
    grad: Tree
    evaluations: Array
    blocked: Array


class Slopes(NamedTuple):
    """The derivative of a function towards each usable slot."""

    scores: Array
    """⟨∇f, vᵢ − x⟩, and 0 for the other slots."""
    noise: Array
    """Their rounding error; not finite if any score is not."""

    @classmethod
    def of(cls, products: Array, weights: Array, usable: Array) -> "Slopes":
        """From the products ⟨∇f, vᵢ⟩."""
        products = jnp.where(usable, products, 0)
        level, size = reductions.together([weights * products], [jnp.abs(products)])
        noise = _ULPS * tree.epsilon(products) * jnp.where(jnp.isnan(level), jnp.inf, size)
        return cls(jnp.where(usable, products - level, 0), noise)


class Span(NamedTuple):
    """The slots of an active set that may get weight. Those of atoms lie before `extent`."""

    objective: Objective
    lmo: Oracle
    active: ActiveSet
    usable: Array
    extent: Array

    def slopes(self, grad: Tree, weights: Array) -> Slopes:
        return Slopes.of(self.active.scores(self.lmo, grad, self.extent), weights, self.usable)

    def evaluate(self, start: Mixture, path: "Path", size: Array, last: Mixture) -> Mixture:
        """The point at this share of the way to the path's end; blocked if f is not finite."""
        weights = (1 - size) * start.weights + size * path.weights
        # Where vertices cancel, x has finer digits than its weights. A tiny move keeps them.
        is_tiny = (path.legs == 1) & (path.length <= tree.epsilon(start.x) ** _TINY_DIGITS)
        terms = jnp.where(is_tiny, size * path.way, weights)
        x = self.active.combine(self.lmo, terms, self.extent)
        x = tree.where(is_tiny, tree.add(start.x, x), x)
        value, grad = self.objective.evaluate(x)
        return Mixture(weights, x, value, grad, last.evaluations + 1, ~jnp.isfinite(value))

    def learn(
        self, factor: Factor, at: Mixture, scores: Array, least: Array
    ) -> tuple[Factor, Mixture]:
        """Extend the factor to the slots that have weight or should, with the curvature at x.

        Each costs one product of the Hessian with the edge that joins it to the heaviest slot.
        """
        active, lmo = self.active, self.lmo
        wanted = (at.weights > 0) | (scores < 0)

        def include(_: Array, factor: Factor) -> Factor:
            slot = select.argmax(jnp.where(wanted & ~factor.known, at.weights, -1))
            base = select.argmax(jnp.where(factor.known, at.weights, active.unit(slot) - 2))
            edge = tree.sub(active.vertex(lmo, slot), active.vertex(lmo, base))
            products, noise = self.slopes(self._bend(at, edge, at.weights[base]), at.weights)
            # An infinite curvature says nothing about a step of finite length.
            sound = jnp.isfinite(noise)
            return factor.including(
                slot,
                active.unit(slot) - active.unit(base),
                jnp.where(sound, products, 0),
                least + jnp.where(sound, 0, jnp.abs(scores[slot])),
            )

        count = jnp.sum(wanted & ~factor.known, dtype=jnp.int32)
        factor = lax.fori_loop(jnp.int32(0), count, include, factor)
        return factor, at._replace(evaluations=at.evaluations + count)

    def _bend(self, at: Mixture, direction: Tree, room: Array) -> Tree:
        """The Hessian times a direction, along which x can move by `room`."""
        if has_hessian(self.objective, at.x):
            return jax.jvp(self.objective.value_and_grad, (at.x,), (direction,))[1][1]
        step = room * tree.epsilon(at.x) ** (1 / 3)
        value, grad = self.objective.evaluate(tree.add_scaled(at.x, step, direction))
        factor = jnp.where(jnp.isfinite(value), tree.divide(1, step), jnp.inf)
        return tree.scale(factor, tree.sub(grad, at.grad))


class Path(NamedTuple):
    """Where the model leads: along straight legs, each of which but the last drops an atom."""

    factor: Factor
    weights: Array
    way: Array
    """The change of the weights, before they are rounded."""
    length: Array
    """Its largest entry."""
    coordinates: Array
    """Of the model's gradient at the start of the last leg."""
    decrease: Array
    legs: Array
    arrived: Array


def model_minimum(factor: Factor, weights: Array, scores: Array) -> Path:
    """Wolfe's minor cycles: aim at the minimum of the model, and drop the atom in the way."""

    def leg(last: Path) -> Path:
        shift = last.factor.shift(last.coordinates)
        shift = jnp.where(jnp.isfinite(shift), shift, 0)
        room = tree.divide(last.weights, jnp.maximum(shift, 0), jnp.inf)
        first = select.argmin(room)
        size, arrived = jnp.minimum(room[first], 1), room[first] > 1
        weights = jnp.where(room <= size, 0, jnp.maximum(last.weights - size * shift, 0))
        decrease = size * (1 - size / 2) * tree.matmul(last.coordinates, last.coordinates)
        factor, coordinates = in_place_when(
            ~arrived,
            lambda held: held[0].excluding(first, (1 - size) * held[1]),
            (last.factor, last.coordinates),
        )
        way, decrease = last.way - size * shift, last.decrease + decrease
        return Path(factor, weights, way, zero, coordinates, decrease, last.legs + 1, arrived)

    zero, coordinates = jnp.zeros((), weights.dtype), factor.coordinates(scores)
    way, legs = jnp.zeros_like(weights), jnp.int32(0)
    start = Path(factor, weights, way, zero, coordinates, zero, legs, jnp.array(False))
    end = lax.while_loop(lambda last: ~last.arrived, leg, start)
    total, length = reductions.together([end.weights], [jnp.abs(end.way)])
    weights = jnp.where(total > 0, tree.divide(end.weights, total), weights)
    return end._replace(weights=weights, length=length)


class LineResult(NamedTuple):
    """A point on a segment."""

    point: Mixture
    size: Array
    """Its share of the way."""
    decrease: Array
    """Of f, as the slopes at both ends tell it."""
    accepted: Array
    ended: Array


def search(span: Span, start: Mixture, slopes: Slopes, path: Path) -> LineResult:
    """Backtrack from the end of the path until f is lower. If it never is, stay at the start."""
    eps, way = tree.epsilon(start.x), path.way
    slope, length = reductions.together([-way * slopes.scores], [jnp.abs(way)])

    def attempt(last: LineResult) -> LineResult:
        size = last.size
        trial = span.evaluate(start, path, size, last.point)
        bend = tree.vdot(tree.sub(trial.grad, start.grad), tree.sub(trial.x, start.x))
        finite, decrease = ~trial.blocked & jnp.isfinite(bend), size * slope - bend / 2

        # Near a minimum the two values agree to rounding, and the slopes give a better answer.
        fall = start.value - trial.value
        hidden = jnp.abs(fall) <= 2 * (_ULPS * eps * jnp.abs(start.value) + slopes.noise)
        hidden |= size * length <= 2 * _ULPS * eps**0.5
        fall = jnp.where(hidden, decrease + 2 * size * length * slopes.noise, fall)
        accepted = finite & (fall >= _SUFFICIENT * size * slope)

        share = jnp.clip(tree.divide(size * slope, bend), _SHORTEST, _LONGEST)
        share = jnp.where(finite & (bend > 0), share, _LONGEST)
        share = jnp.where(~finite & (size == 1), _OFF_THE_EDGE, share)
        futile = ~(slope > 0) | (trial.evaluations - start.evaluations >= _MAX_TRIALS)
        futile |= finite & (size * slope <= eps * length * slopes.noise)
        trial = trial._replace(blocked=~finite | (last.point.blocked & (size < 1)))
        size = jnp.where(accepted, size, share * size)
        return LineResult(trial, size, decrease, accepted, accepted | futile)

    no = jnp.array(False)
    first = LineResult(start, jnp.ones_like(slope), jnp.zeros_like(slope), no, no)
    end = lax.while_loop(lambda last: ~last.ended, attempt, first)
    stayed = start._replace(evaluations=end.point.evaluations, blocked=end.point.blocked)
    return end._replace(point=tree.where(end.accepted, end.point, stayed))
