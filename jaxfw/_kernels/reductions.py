"""Several reductions of vectors in one pass."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST = 2048


def together(
    sums: Sequence[Array] = (),
    maxima: Sequence[Array] = (),
    minima: Sequence[Array] = (),
    *,
    axis: int | None = None,
    rough: bool = False,
) -> list[Array]:
    """The sums, then the maxima, then the minima of real arrays, over one axis or all.

    On a CPU, XLA makes three kernels of each short reduction, and kernels are what compiling and
    small problems spend their time on. One joint reduction is one kernel. It adds in sequence,
    which is slower and less accurate for long arrays, so those are still reduced one by one.
    `rough` joins them too, which saves their temporaries but will not do for a certificate.
    """
    arrays = [*sums, *maxima, *minima]
    kinds: list[tuple[Any, Any, float]] = [(lax.add, jnp.sum, 0)] * len(sums)
    kinds += [(lax.max, jnp.max, -np.inf)] * len(maxima)
    kinds += [(lax.min, jnp.min, np.inf)] * len(minima)
    first = arrays[0]
    length = first.size if axis is None else first.shape[axis]
    joint = (rough or length <= _LONGEST) and first.dtype.itemsize >= 4
    if not joint or any(array.shape != first.shape for array in arrays):
        return [alone(array, axis) for (_, alone, _), array in zip(kinds, arrays, strict=True)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [kind[0](a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    starts = [np.array(kind[2], array.dtype) for kind, array in zip(kinds, arrays, strict=True)]
    if axis is None and length > _LONGEST and first.ndim > 1:  # cores can share the rows
        arrays = list(lax.reduce(arrays, starts, combine, (first.ndim - 1,)))
    axes = tuple(range(arrays[0].ndim)) if axis is None else (axis,)
    return list(lax.reduce(arrays, starts, combine, axes))
