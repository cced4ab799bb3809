"""An oracle as a layer of a model, and losses to train it with, as in InferOpt.jl.

Everything here maximises: `scores` θ choose the point y of the region with the largest ⟨θ, y⟩. For
costs, pass their negatives. Each function takes one problem; use `jax.vmap` for a batch.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxfw._base import checks
from jaxfw._base.pytree import as_node, assign, pytree, static
from jaxfw._core.quadratic import Quadratic
from jaxfw._kernels import conjugate_residuals, tree
from jaxfw._kernels.tree import Tree, matmul
from jaxfw._kernels.vectors import as_vector, from_vector
from jaxfw._solve.derivatives.rule import nan_if_failed
from jaxfw._solve.minimize import minimize
from jaxfw._solve.sharding import on_automatic_axes
from jaxfw._solve.solution import Solution
from jaxfw.lmo.base import as_oracle
from jaxfw.methods import BlendedPairwise

__all__ = ["PerturbedArgmax", "RegularizedArgmax", "fenchel_young_loss", "spo_plus_loss"]

_NORMAL = optax.perturbations.Normal()


@pytree
class RegularizedArgmax:
    """y(θ) = argmax over the region of ⟨θ, y⟩ − strength · Ω(y), with exact derivatives.

    By default Ω(y) = ½‖y‖², which gives sparsemax on the simplex and SparseMAP on any polytope.
    The result has the shape of the scores, and is NaN if the solve fails.

    Args:
        lmo: Any oracle.
        strength: A positive number. Near zero, the layer is the oracle itself.
        regularizer: Ω, a smooth and strictly convex function of y.
        x0: A feasible start, for an Ω whose gradient is not finite at the vertices.
        method, tol, rtol, max_steps: As in `fw.minimize`.

    >>> sparsemax = fw.layers.RegularizedArgmax(fw.lmo.Simplex())
    >>> sparsemax(jnp.array([0.6, 0.3, -1.0])).round(6)
    Array([0.65, 0.35, 0.  ], dtype=float64)
    """

    lmo: Any
    strength: Any = 1.0
    regularizer: Callable[[Tree], Array] | None = None
    x0: Tree = None
    _: KW_ONLY
    method: Any = None
    tol: Any = None
    rtol: Any = None
    max_steps: Any = 10_000

    def __post_init__(self) -> None:
        if self.regularizer is not None and not callable(self.regularizer):
            raise TypeError(f"regularizer must be a function of y, got {self.regularizer!r}.")
        assign(
            self,
            lmo=as_oracle(self.lmo),
            strength=checks.as_bounded(self.strength, "strength", 0, above=True),
            regularizer=as_node(self.regularizer),
        )

    def __call__(self, scores: Tree) -> Tree:
        solution = self.solve(scores)
        return nan_if_failed(solution.state, solution.x)

    def solve(self, scores: Tree) -> Solution:
        """The minimisation of strength · Ω(y) − ⟨θ, y⟩, with its gap and status."""
        scores = tree.as_inexact(scores)
        fun, args = self._objective(scores)
        x0 = tree.zeros_like(scores)
        if self.x0 is not None:
            checks.require_like(tree.as_inexact(self.x0), scores, "x0")
            x0 = tree.cast(tree.as_inexact(self.x0), scores)
        return self._minimize(fun, x0, args, self.method)

    def distribution(self, scores: Tree, capacity: int | None = None) -> tuple[Array, Tree]:
        """Probabilities, most of them zero, and the stacked vertices whose mean they make y(θ).

        Both have `capacity + 1` rows, as in `fw.ActiveSet`: the last has weight only if the others
        did not suffice, and is then a mixture of vertices. Their mean has the derivative of y(θ),
        and on a polytope it is the probabilities that move.

        >>> layer = fw.layers.RegularizedArgmax(fw.lmo.Birkhoff())
        >>> weights, vertices = layer.distribution(jnp.array([[0.7, 0.3], [0.3, 0.7]]))
        >>> weights[weights > 0].round(6), vertices[weights.argmax()].tolist()
        (Array([0.7, 0.3], dtype=float64), [[1.0, 0.0], [0.0, 1.0]])
        """
        scores = tree.as_inexact(scores)
        fun, _ = self._objective(scores)
        if self.regularizer is not None:
            # Every solution is a projection: that of y − ∇f(y) / strength.
            state = self.solve(scores).state
            offset = tree.add_scaled(state.grad, -self.strength, state.x)
            fun = Quadratic(self.strength, nan_if_failed(state, offset))
        vertex = _argmax(self.lmo, lax.stop_gradient(scores))
        state = self._minimize(fun, vertex, (), BlendedPairwise(capacity=capacity)).state
        return on_automatic_axes(_distribution_of, state.x, self.lmo, state)

    def _minimize(self, fun: Callable[..., Array], x0: Tree, args: tuple, method: Any) -> Solution:
        limits = {"tol": self.tol, "rtol": self.rtol, "max_steps": self.max_steps}
        return minimize(fun, self.lmo, x0, args, method=method, **limits)

    def _objective(self, scores: Tree) -> tuple[Callable[..., Array], tuple]:
        strength = self.strength
        if checks.is_traced(strength):
            strength = jnp.where(strength > 0, strength, jnp.nan)
        if self.regularizer is None:
            return Quadratic(strength, tree.scale(-1, scores)), ()
        return _regularized_cost, (scores, strength, self.regularizer)

    def _loss(self, scores: Tree, target: Tree) -> Array:
        (fun, args), state = self._objective(scores), self.solve(scores).state
        return nan_if_failed(state, fun(target, *args) - state.value)


@pytree
class PerturbedArgmax:
    """y(θ) = E[argmax over the region of ⟨θ + σZ, y⟩], estimated from samples of the noise Z.

    It calls the oracle once for each sample, and solves nothing. Values, and derivatives by θ and
    σ, are unbiased estimates from `optax.perturbations`. A derivative by the oracle's numbers
    moves each sampled vertex, and keeps the choice of it fixed.

    A score of −inf is a mask: its entry of y is as small as the region allows, which is usually 0,
    and the derivative by that score is 0.

    Args:
        lmo: Any oracle of a real region.
        sigma: σ > 0, in the units of the scores.
        samples: The number of samples.
        noise: The distribution of each entry of Z, such as `optax.perturbations.Gumbel()`.

    >>> layer = fw.layers.PerturbedArgmax(fw.lmo.Simplex(), samples=1000)
    >>> layer(jnp.array([1.0, 1.0, -9.0]), jax.random.key(0)).round(1)
    Array([0.5, 0.5, 0. ], dtype=float64)
    """

    lmo: Any
    sigma: Any = 1.0
    samples: int = static(100)
    noise: Any = static(_NORMAL)

    def __post_init__(self) -> None:
        assign(
            self,
            lmo=as_oracle(self.lmo),
            sigma=checks.as_bounded(self.sigma, "sigma", 0, above=True),
            samples=checks.as_size(self.samples, "samples"),
        )

    def __call__(self, scores: Tree, key: Array) -> Tree:
        mask = _mask_of(scores := tree.as_inexact(scores))
        centre = self._in_sigmas(_filled(scores, mask, 0))
        return self._mean(lambda noisy: _masked_argmax(self.lmo, noisy, mask), centre, key)

    def _in_sigmas(self, scores: Tree) -> Tree:
        """An argmax ignores scale, and with σ inside its input optax differentiates by σ too."""
        checks.require_real(scores, "The region of a PerturbedArgmax")
        return tree.scale(1 / jnp.where(self.sigma > 0, self.sigma, jnp.nan), scores)

    def _mean(self, function: Callable[[Tree], Tree], at: Tree, key: Array) -> Tree:
        estimate = optax.perturbations.make_perturbed_fun(function, self.samples, 1.0, self.noise)
        return estimate(key, at)

    def _loss(self, scores: Tree, target: Tree, key: Array) -> Array:
        mask = _mask_of(scores)
        scores = _filled(scores, mask, 0)
        centre = lax.stop_gradient(self._in_sigmas(scores))

        def regret(noisy: Tree) -> tuple[Tree, Array]:
            miss = tree.sub(_masked_argmax(self.lmo, noisy, mask), target)
            return miss, tree.vdot(tree.sub(noisy, centre), miss)

        # With each sample's vertex held, θ and σ get the exact derivatives of the sampled loss.
        miss, luck = self._mean(regret, centre, key)
        return tree.vdot(scores, miss) + tree.scale(self.sigma, luck) + _masked_loss(miss, mask)


def fenchel_young_loss(
    layer: RegularizedArgmax | PerturbedArgmax, scores: Tree, target: Tree, key: Array | None = None
) -> Array:
    """A convex loss for imitating a feasible `target`; its gradient is layer(scores) − target.

    For a `RegularizedArgmax` it is the shortfall of the target in ⟨θ, y⟩ − strength · Ω(y), and
    zero exactly when the layer gives the target. For a `PerturbedArgmax`, which needs `key`, it is
    the mean shortfall in ⟨θ + σZ, y⟩. Neither is negative. The latter is infinite if the target
    uses an entry that a score of −inf masks.

    >>> layer, target = fw.layers.RegularizedArgmax(fw.lmo.Simplex()), jnp.array([1.0, 0.0, 0.0])
    >>> loss = lambda scores: fw.layers.fenchel_young_loss(layer, scores, target)
    >>> jax.grad(loss)(jnp.array([0.6, 0.3, -1.0])).round(6)
    Array([-0.35,  0.35,  0.  ], dtype=float64)
    """
    scores = tree.as_inexact(scores)
    target = _like(scores, target, "target")
    if isinstance(layer, RegularizedArgmax):
        return layer._loss(scores, target)
    if not isinstance(layer, PerturbedArgmax):
        raise TypeError(
            f"layer must be a RegularizedArgmax or a PerturbedArgmax, got {type(layer).__name__}. "
            "Wrap an oracle in one of them."
        )
    if key is None:
        raise TypeError("The loss of a PerturbedArgmax is random. Pass key=jax.random.key(...).")
    return layer._loss(scores, target, key)


def spo_plus_loss(lmo: Any, scores: Tree, true_scores: Tree, target: Tree = None) -> Array:
    """Elmachtoub and Grigas's SPO+ loss: max over the region of ⟨2θ − θ*, y − y*⟩.

    It is convex in the scores θ, and bounds the regret ⟨θ*, y* − argmax(θ)⟩ under the true scores
    θ*. Passing their argmax y* as `target` saves one of the two oracle calls. An entry with
    −inf in either θ or θ* is masked, as in `PerturbedArgmax`.

    >>> fw.layers.spo_plus_loss(fw.lmo.Simplex(), jnp.array([0.0, 1.0]), jnp.array([1.0, 0.0]))
    Array(3., dtype=float64)
    """
    lmo, scores = as_oracle(lmo), tree.as_inexact(scores)
    true_scores = _like(scores, true_scores, "true_scores")
    mask = jax.tree.map(jnp.logical_or, _mask_of(scores), _mask_of(true_scores))
    if target is None:
        target = _masked_argmax(lmo, true_scores, _mask_of(true_scores))
    contrast = _filled(tree.sub(tree.scale(2, scores), true_scores), mask, 0)
    vertex = _masked_argmax(lmo, lax.stop_gradient(contrast), mask)
    miss = tree.sub(vertex, _like(scores, target, "target"))
    return tree.vdot(contrast, miss) + _masked_loss(miss, mask)


def _regularized_cost(y: Tree, scores: Tree, strength: Any, regularizer: Callable) -> Array:
    return tree.scale(strength, jnp.asarray(regularizer(y))) - tree.vdot(scores, y)


def _argmax(lmo: Any, scores: Tree) -> Tree:
    return tree.cast(lmo.argmin(tree.scale(-1, scores)), scores)


def _mask_of(scores: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf == -jnp.inf, scores)


def _filled(scores: Tree, mask: Tree, value: Any) -> Tree:
    return jax.tree.map(lambda s, m: jnp.where(m, jnp.asarray(value, s.dtype), s), scores, mask)


def _masked_argmax(lmo: Any, scores: Tree, mask: Tree) -> Tree:
    """Oracles need finite numbers, so a masked entry gets a penalty that outweighs all others."""
    sizes = jax.tree.leaves(tree.absolute(lax.stop_gradient(_filled(scores, mask, 0))))
    total = sum(size.sum(dtype=jnp.promote_types(size.dtype, jnp.float32)) for size in sizes)
    # The margin covers vertices with small entries, and leaves most digits to the other scores.
    penalty = jnp.where(total > 0, total, 1) * tree.epsilon(scores) ** -0.25
    penalty = jnp.minimum(penalty, min(float(jnp.finfo(size.dtype).max) for size in sizes))
    return _argmax(lmo, _filled(scores, mask, -penalty))


def _masked_loss(miss: Tree, mask: Tree) -> Array:
    """Infinite if the target has more in the masked entries than the argmax has, else 0."""
    miss = lax.stop_gradient(miss)
    excess = -tree.vdot(tree.cast(mask, miss), miss)
    is_clear = excess > tree.epsilon(miss) ** 0.5 * tree.max_abs(miss)
    return jnp.where(is_clear, jnp.inf, jnp.zeros_like(excess))


def _like(scores: Tree, other: Tree, name: str) -> Tree:
    other = tree.as_inexact(other)
    checks.require_like(other, scores, name)
    return tree.cast(other, scores)


def _distribution_of(lmo: Any, state: Any) -> tuple[Array, Tree]:
    active = lax.stop_gradient(state.active_set)
    slots = jnp.arange(active.capacity + 1, dtype=jnp.int32)
    vertices = jax.vmap(lambda slot: active.vertex(lmo, slot))(slots)
    weights, vertices = _following(state.x, active.weights, vertices)
    return nan_if_failed(state, weights), vertices


def _following(y: Tree, weights: Array, vertices: Tree) -> tuple[Array, Tree]:
    """The same decomposition of y, with derivatives: the weights take up all that they can."""
    rows = jax.vmap(as_vector)(vertices)
    lag = as_vector(y) - matmul(weights.astype(rows.dtype), rows)
    lag -= lax.stop_gradient(lag)  # zero, but for its derivative

    used = (weights > 0).astype(rows.dtype)
    spokes = lax.stop_gradient(used[:, None] * (rows - matmul(used / used.sum(), rows)[None]))
    size, eps = jnp.abs(spokes).max(), tree.epsilon(rows)
    spokes = tree.divide(spokes, size)
    prices = conjugate_residuals.solve(
        lambda v: matmul(matmul(spokes, v), spokes), lag, eps**0.8, eps
    )
    change = matmul(spokes, prices)
    rows += (lag - matmul(change, spokes))[None]
    weights += tree.divide(change, size).astype(weights.dtype)
    return weights, jax.vmap(lambda row: from_vector(row, y))(rows)
