"""A `vmap` rule for iterative solves on a CPU: one cache-sized group of members after another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxfw._kernels import tree

_GROUP_BYTES = 2**20


def in_groups(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function of arrays, which must not close over tracers.

    A loop over a whole batch streams every member's data from memory at every step, and lasts as
    long as the slowest member. A small group stays in the cache, and waits for fewer.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        # Accelerators want the whole batch, and so does a batch that is spread over devices.
        return function
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def _(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        flags, leaves = jax.tree.leaves(batched), jax.tree.leaves(args)
        structure = tree.structure(args)
        members = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

        def member(index: Array) -> Any:
            chosen = (
                leaf[index] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
            )
            return function(*structure.unflatten(chosen))

        axes = structure.unflatten(0 if flag else None for flag in flags)
        shapes = jax.eval_shape(member, 0)
        count = min(size, -(-(_bytes(members) + size * _bytes(shapes)) // _GROUP_BYTES))
        if count <= 1:
            results = jax.vmap(function, axes, axis_size=size)(*args)
        else:
            # The last group is filled up with copies, since a smaller one would compile again.
            width = -(-size // count)
            groups = jnp.minimum(jnp.arange(-(-size // width) * width), size - 1).reshape(-1, width)
            results = lax.map(jax.vmap(member), groups)
            results = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return grouped


def _bytes(arrays: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(arrays))
