"""Deterministic strategies, one vector of signs for each party, and two searches for the best."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

Strategy = tuple[Array, ...]

_BITS_AT_ONCE = 14
_MAX_SWEEPS = 100


def outer(signs: Sequence[Array], count: int, dtype: jnp.dtype) -> Array:
    """The flat tensor products of `count` stacked strategies."""
    rows = jnp.ones((count, 1), dtype)
    for party in signs:
        rows = (rows[:, :, None] * party.astype(dtype)[:, None, :]).reshape(count, -1)
    return rows


def canonical(signs: Sequence[Array]) -> Strategy:
    """Two parties can flip all their signs unnoticed. So let all but the last begin with +1."""
    *others, last = (party.astype(jnp.int8) for party in signs)
    return (*(party * party[0] for party in others), math.prod((p[0] for p in others), start=last))


def free_bits(shape: Sequence[int]) -> int:
    """`enumerated` tries 2 to this power of strategies."""
    return sum(shape) - len(shape) - (max(shape) - 1)


def enumerated(cost: Array, marginals: bool) -> Strategy:
    """The cheapest strategy: the largest party's best reply to every strategy of the others."""
    replier = cost.shape.index(max(cost.shape))
    cost = jnp.moveaxis(cost, replier, -1)
    sizes = cost.shape[:-1]
    *offsets, bits = itertools.accumulate((size - 1 for size in sizes), initial=0)
    inner = min(bits, _BITS_AT_ONCE)

    def best_of_block(block: Array) -> tuple[Array, list[Array]]:
        """A strategy's number holds its signs as bits. In a block, the low bits take all values."""
        fields, tables = cost, []
        for axis, (size, offset) in enumerate(zip(sizes, offsets, strict=True)):
            varied = jnp.arange(2 ** min(max(inner - offset, 0), size - 1), dtype=jnp.int32)
            codes = 2 * (((block << inner) >> offset) | varied)
            table = 1 - 2 * ((codes[:, None] >> jnp.arange(size, dtype=jnp.int32)[None]) & 1)
            tables.append(table.astype(cost.dtype))
            fields = jnp.moveaxis(
                jnp.tensordot(tables[-1], fields, (1, axis), precision="highest"), 0, axis
            )
        values = (fields * _reply(fields, marginals)).sum(-1)
        rows = jnp.unravel_index(values.argmin(), values.shape)
        signs = [table[row] for table, row in zip(tables, rows, strict=True)]
        signs.insert(replier, _reply(fields[rows], marginals))
        return values[rows], signs

    values, signs = lax.map(best_of_block, jnp.arange(2 ** (bits - inner), dtype=jnp.int32))
    return canonical([party[values.argmin()] for party in signs])


def alternated(cost: Array, marginals: bool, key: Array, restarts: int) -> Strategy:
    """A cheap strategy: from random signs, the parties reply in turn while the cost falls."""

    def sweep(carry: tuple) -> tuple:
        signs, value, _, count = carry
        signs = list(signs)
        for party in range(cost.ndim):
            field = cost
            for other in reversed(range(cost.ndim)):
                if other != party:
                    field = jnp.tensordot(field, signs[other], (other, 0), precision="highest")
            signs[party] = _reply(field, marginals)
        return signs, (field * signs[-1]).sum(), value, count + 1

    def descend(start: Array) -> tuple[list[Array], Array]:
        signs = jnp.split(start, list(itertools.accumulate(cost.shape[:-1])))
        unknown = jnp.array(jnp.inf, cost.dtype)
        return lax.while_loop(
            lambda c: ((c[1] < c[2]) | (c[3] == 0)) & (c[3] < _MAX_SWEEPS),
            sweep,
            (signs, unknown, unknown, jnp.int32(0)),
        )[:2]

    starts = jax.random.rademacher(key, (restarts, sum(cost.shape)), cost.dtype)
    signs, values = jax.vmap(descend)(starts)
    return canonical([party[values.argmin()] for party in signs])


def _reply(field: Array, marginals: bool) -> Array:
    """The signs a that minimise ⟨field, a⟩ along the last axis."""
    signs = jnp.where(field > 0, -1, 1).astype(field.dtype)
    return signs.at[..., 0].set(1) if marginals else signs
