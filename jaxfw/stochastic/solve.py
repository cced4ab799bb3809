"""`minimize`, from a user's data and sampler to the loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfw._base import checks
from jaxfw._base.pytree import pytree, static
from jaxfw._base.status import Status
from jaxfw._kernels.tree import Tree
from jaxfw._solve.minimize import minimize as plain_minimize
from jaxfw._solve.solution import Solution
from jaxfw.stochastic import epochs
from jaxfw.stochastic.estimators import Estimator, VarianceReduced

_BATCH_SIZE = 128


@pytree
class StochasticSolution(Solution):
    """A `fw.Solution` that also tells how much of the data the run read.

    >>> run = fw.stochastic.minimize(
    ...     lambda x, batch: jnp.mean((x - batch) ** 2), fw.lmo.Box(0.0, 2.0), 0.0,
    ...     jnp.linspace(0, 1, 1000), key=jax.random.key(0), tol=0, max_passes=10,
    ... )
    >>> 9 < float(run.passes) <= 10
    True
    """

    @property
    def passes(self) -> Array:
        """Gradients of single samples, over the number of samples. Full gradients count too."""
        return epochs.passes(self.state)

    @property
    def method(self) -> str:
        return type(self.context.unpack()[1].estimator).__name__

    def advice(self) -> str:
        if self.status != Status.MAX_STEPS:
            return super().advice()
        return (
            f"The tolerance is {float(self.tolerance):.2g}, and stochastic steps suit a loose one. "
            "Raise tol, max_steps or max_passes, or pass this solution to fw.minimize as x0."
        )


def minimize(
    fun: Callable[..., Array],
    lmo: Any,
    x0: Tree,
    data: Tree,
    args: tuple[Any, ...] = (),
    *,
    key: Array,
    method: Estimator | None = None,
    batch_size: int | None = None,
    sampler: Callable[[Array, Tree], Tree] | None = None,
    check_every: Any = 1.0,
    max_passes: Any = None,
    **options: Any,
) -> StochasticSolution:
    """Minimise `fun(x, data, *args)` over a region, with steps from `fun(x, batch, *args)`.

    `value` and `gap` come from the full data, so they mean what they do in `fw.minimize`. The gap
    falls like 1/t at best: set `tol`, or a budget in `max_steps` or `max_passes`.

    Args:
        fun: The **mean** loss over a batch, which has the structure of `data`.
        lmo, x0, args: As in `fw.minimize`.
        data: A pytree of arrays, each with one row for each sample. `fun` and `sampler` get a
            DataFrame or a Series as an array.
        key: A `jax.random` key. The same key gives the same run.
        method: `VarianceReduced` (the default), `Momentum` or `Minibatch`.
        batch_size: The rows in a batch, drawn with replacement; by default 128, or an eighth of a
            small data set.
        sampler: `sampler(key, data)` gives a batch, in place of uniform draws. The loss of the
            batch must be that of the data on average.
        check_every: The passes over the data that batches may cost between two full gradients.
            Only there can the run converge, and only there do `callback` and `history` see it.
        max_passes: The run ends with `MAX_STEPS` when a further full gradient would exceed this.
        **options: Those of `fw.minimize`, such as `tol`, `max_steps`, `grad` and `history`.

    >>> def loss(w, batch):
    ...     X, y = batch
    ...     return jnp.mean((X @ w - y) ** 2)
    >>> X = jax.random.normal(jax.random.key(0), (5000, 3))
    >>> data, key = (X, X @ jnp.array([0.3, 0.7, 0.0])), jax.random.key(1)
    >>> run = fw.stochastic.minimize(loss, fw.lmo.Simplex(), [0, 0, 0], data, key=key, tol=1e-3)
    >>> run.x.round(2)
    Array([0.3, 0.7, 0. ], dtype=float64)
    """
    method = VarianceReduced() if method is None else method
    if not isinstance(method, Estimator):
        raise TypeError(
            "method must be VarianceReduced(), Momentum() or Minibatch() from fw.stochastic, "
            f"got {method!r}."
        )
    data = jax.tree.map(_as_array, data)
    args, key, samples = checks.as_args(args), _as_key(key), _rows(data, "data")
    if sampler is None:
        size = min(_BATCH_SIZE, max(samples // 8, 1)) if batch_size is None else batch_size
        size = checks.as_size(size, "batch_size")
        sampler = _Uniform(size)
    elif batch_size is not None:
        raise ValueError("A sampler sets the size of its batches. Leave out batch_size.")
    else:
        size = _rows(jax.eval_shape(sampler, key, data), "The sampler's batch")

    unlimited = float("inf")
    driver = epochs.Epochs(
        method,
        sampler,
        key,
        checks.as_bounded(check_every, "check_every", 0),
        checks.as_bounded(unlimited if max_passes is None else max_passes, "max_passes", 0),
        size / samples,
    )
    solution = plain_minimize(fun, lmo, x0, (data, *args), method=driver, **options)
    return StochasticSolution(**vars(solution))


@pytree
class _Uniform:
    size: int = static()

    def __call__(self, key: Array, data: Tree) -> Tree:
        rows = jax.random.randint(key, (self.size,), 0, _rows(data, "data"), jnp.int32)

        def take(leaf: Array) -> Array:
            layout = jax.typeof(leaf).sharding
            if not any(layout.spec):
                return leaf[rows]
            return leaf.at[rows].get(out_sharding=layout.update(spec=jax.P(None, *layout.spec[1:])))

        return jax.tree.map(take, data)


def _as_array(leaf: Any) -> Any:
    """A DataFrame or the like as an array, so that its rows can be drawn."""
    if isinstance(leaf, Array | np.ndarray) or not hasattr(leaf, "__array__"):
        return leaf
    array = checks.as_array(leaf)
    if array.dtype.kind in "OSUMm":
        raise TypeError(
            f"data holds a {type(leaf).__name__} with text, dates or missing values. "
            "Keep the columns that are numbers, and fill their gaps."
        )
    return array


def _rows(data: Tree, name: str) -> int:
    lengths = {leaf.shape[0] if getattr(leaf, "ndim", 0) else 0 for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"{name} has {checks.describe(data)}, but must be arrays with the same number of "
            "rows, one for each sample. Pass anything else in args."
        )
    return lengths.pop()


def _as_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim != 0:
        raise TypeError(
            f"key must be one random key, such as jax.random.key(0), got {key!r}. "
            "Use jax.vmap to run with several."
        )
    return key
