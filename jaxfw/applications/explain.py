"""Rate-distortion explanations: the features of an input that a model's output depends on.

A mask s in [0, 1] keeps a share of each feature of x, and fills up with Gaussian noise n. Its
distortion is D(s) = E‖model(s·x + (1 − s)·n) − model(x)‖² (Macdonald, Besançon and Pokutta, 2022).
D is not convex, so the results are local optima. All functions here work under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxfw as fw
from jaxfw.applications._inputs import as_array, as_count

__all__ = ["distortion", "distortion_curve", "ordering", "relevance"]

Model = Callable[[Array], Array]


def relevance(
    model: Model,
    x: Any,
    k: int,
    *,
    key: Array,
    mean: Any = 0.0,
    std: Any = 1.0,
    samples: int = 512,
    **options: Any,
) -> Array:
    """The mask, shaped like x, that minimises D(s) over 0 ≤ s ≤ 1 with Σs ≤ k.

    Args:
        model: Maps one input to a number or an array, such as the probability of the predicted
            class. It is differentiable JAX code.
        x: The input to explain, an array of any shape.
        k: How many features to keep.
        key: A `jax.random` key.
        mean, std: Of the noise: numbers, or arrays for each feature. Use those of the data.
        samples: The draws of noise that stand for the expectation.
        **options: Those of `fw.stochastic.minimize`; by default 300 steps of `Momentum`.

    If the model gives NaN or infinity, this raises; under a transformation the mask is NaN.

    >>> relevance(lambda x: x[0] * x[2], jnp.ones(4), k=2, key=jax.random.key(0)).round(1)
    Array([1., 0., 1., 0.], dtype=float64)
    """
    x, k = _as_input(x), as_count(k, "k")
    if k > x.size:
        raise ValueError(f"k is {k}, but x has only {x.size} features.")
    noise_key, key = jax.random.split(key)
    noise = _noise(noise_key, x, mean, std, samples)
    even = jnp.full_like(x, k / x.size)
    mask, sound = _solve(
        _mask_loss, fw.lmo.UnitHyperSimplex(k), even, noise, model, x, key, options
    )
    return jnp.where(sound, mask, jnp.nan)


def ordering(
    model: Model,
    x: Any,
    *,
    key: Array,
    mean: Any = 0.0,
    std: Any = 1.0,
    samples: int = 2048,
    **options: Any,
) -> Array:
    """The indices of `x.ravel()`, most relevant first, chosen for all k at once.

    It minimises the mean over k of D(Π·pₖ) over doubly stochastic Π, where pₖ has k leading ones,
    and sorts the features by their mean position in Π. Each draw of noise has its own k. A step
    solves an n × n assignment problem, which suits up to several hundred features.

    The arguments are those of `relevance`. Where that gives NaN, every index is −1.

    >>> ordering(lambda x: x @ jnp.array([1.0, 9.0, 3.0]), jnp.ones(3), key=jax.random.key(0))
    Array([1, 2, 0], dtype=int32)
    """
    x = _as_input(x)
    noise_key, key = jax.random.split(key)
    noise = _noise(noise_key, x, mean, std, samples)
    last_kept = jnp.linspace(0, x.size - 1, samples, endpoint=False).astype(jnp.int32)
    even = jnp.full((x.size, x.size), 1 / x.size, x.dtype)
    data = noise, last_kept
    places, sound = _solve(_order_loss, fw.lmo.Birkhoff(), even, data, model, x, key, options)
    positions = (places * jnp.arange(x.size, dtype=x.dtype)[None]).sum(1)
    return jnp.where(sound, positions.argsort(), -1).astype(jnp.int32)


def distortion(
    model: Model,
    x: Any,
    mask: Any,
    *,
    key: Array,
    mean: Any = 0.0,
    std: Any = 1.0,
    samples: int = 512,
) -> Array:
    """An estimate of D(mask). Use another key than the one that chose the mask.

    >>> float(distortion(lambda x: x[0], jnp.ones(2), [1, 0], key=jax.random.key(0)))
    0.0
    """
    x = _as_input(x)
    mask = jnp.asarray(as_array(mask)).astype(x.dtype)
    if mask.shape != x.shape:
        raise ValueError(f"mask must have the shape {x.shape} of x, got {mask.shape}.")
    return _mask_loss(mask, _noise(key, x, mean, std, samples), model, x)


def distortion_curve(model: Model, x: Any, order: Any, *, key: Array, **noise: Any) -> Array:
    """D when the first 0, 1, …, n features of `order` are kept. `noise` is as for `distortion`.

    >>> distortion_curve(lambda x: x[0], jnp.ones(2), [1, 0], key=jax.random.key(0), std=0)
    Array([1., 1., 0.], dtype=float64)
    """
    x, order = _as_input(x), jnp.asarray(as_array(order))
    complete = order.shape == (x.size,) and jnp.all(
        order.sort() == jnp.arange(x.size, dtype=order.dtype)
    )
    if not isinstance(complete, jax.core.Tracer) and not complete:
        raise ValueError(f"order must list each of the {x.size} indices of x.ravel() once.")
    positions = order.argsort().reshape(x.shape)
    return lax.map(
        lambda k: distortion(model, x, positions < k, key=key, **noise), jnp.arange(x.size + 1)
    )


def _mask_loss(mask: Array, noise: Array, model: Model, x: Array) -> Array:
    return _mean_distortion(mask[None], noise, model, x)


def _order_loss(places: Array, batch: tuple[Array, Array], model: Model, x: Array) -> Array:
    noise, last_kept = batch
    return _mean_distortion(places.cumsum(1).T[last_kept].reshape(noise.shape), noise, model, x)


def _mean_distortion(masks: Array, noise: Array, model: Model, x: Array) -> Array:
    outputs = jax.vmap(model)(masks * x[None] + (1 - masks) * noise)
    if not jnp.issubdtype(outputs.dtype, jnp.floating):
        raise TypeError(
            f"model must give real scores to differentiate, got dtype {outputs.dtype}. "
            "Return a probability or a logit in place of a label."
        )
    return jnp.sum((outputs - model(x)[None]) ** 2) / len(noise)


def _solve(
    loss: Any, lmo: Any, start: Array, data: Any, model: Model, x: Array, key: Array, options: dict
) -> tuple[Array, Array]:
    defaults = {"method": fw.stochastic.Momentum(), "max_steps": 300, "check_every": 4.0, "tol": 0}
    solution = fw.stochastic.minimize(
        loss, lmo, start, data, (model, x), key=key, **{**defaults, **options}
    )
    sound = (solution.status != fw.Status.NON_FINITE.value) & jnp.isfinite(solution.gap)
    if not isinstance(sound, jax.core.Tracer) and not sound:
        raise ValueError(
            "The model or its gradient is NaN or infinite between x and the noise. Check x, and "
            "choose mean and std within the model's domain."
        )
    return solution.x, sound


def _noise(key: Array, x: Array, mean: Any, std: Any, samples: int) -> Array:
    try:
        mean, std = (jnp.asarray(as_array(a), x.dtype) for a in (mean, std))
        mean, std = (jnp.broadcast_to(a, (1, *x.shape)) for a in (mean, std))
    except ValueError:
        raise ValueError(
            f"mean and std must be numbers, or fit the shape {x.shape} of x."
        ) from None
    return mean + std * jax.random.normal(key, (as_count(samples, "samples"), *x.shape), x.dtype)


def _as_input(x: Any) -> Array:
    x = jnp.asarray(as_array(x))
    if x.size == 0 or x.ndim == 0 or jnp.iscomplexobj(x):
        raise ValueError(f"x must be a real array of features, got {x.dtype} of shape {x.shape}.")
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)
