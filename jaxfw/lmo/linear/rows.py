"""On the host: whether a point meets linear constraints, row by row and in float64."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

UNLIKE = 1e4
"""Beyond this ratio within a row, the rounding of large entries can hide the small ones."""


def row_slack(dtype: Any) -> float:
    """The violation of a row, relative to its terms, that is put down to rounding.

    It is never less than HiGHS can deliver.
    """
    return max(float(jnp.finfo(dtype).eps) ** (2 / 3), 4e-9)


def data_error(dtype: Any) -> float:
    """The relative error of data that are not whole. Two float32 numbers keep 48 bits of one."""
    return max(2 * float(jnp.finfo(dtype).eps), 2.0**-46)


class Rows:
    """A matrix whose entries are exact if whole, and else known to the relative error `eps`."""

    def __init__(self, matrix: scipy.sparse.csr_array, eps: float) -> None:
        self.matrix, self.sizes, self.eps = matrix, abs(matrix), eps
        self.sizes.eliminate_zeros()
        self.errors = self.sizes.copy()
        self.errors.data = self.error_of(self.sizes.data)

    def error_of(self, numbers: np.ndarray) -> np.ndarray:
        """How far each number may lie from the one that was meant."""
        exact = (numbers == np.round(numbers)) & (np.abs(numbers) < 2**53)
        return np.where(exact | np.isinf(numbers), 0, self.eps * np.abs(numbers))

    def broken(self, x: np.ndarray, limits: np.ndarray, rounding: np.ndarray) -> np.ndarray:
        """Which rows lie outside limits = (low, high), beyond the `rounding` of each entry of x."""
        values, sizes = self.matrix @ x, np.abs(x)
        inexact = self.sizes @ rounding + self.errors @ sizes
        # The sum itself is rounded, though by less than 1 while whole numbers are exact.
        allowed = inexact + np.finfo(float).eps * (self.sizes @ sizes)
        low, high = limits + [[-1], [1]] * (allowed + self.error_of(limits))
        return ~((low <= values) & (values <= high))


def extremes(sizes: scipy.sparse.sparray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest stored entry along an axis; 1 where there is none."""
    stored = sizes.tocoo()
    lines, count = stored.coords[1 - axis], sizes.shape[1 - axis]
    least, largest = np.full(count, np.inf), np.zeros(count)
    np.minimum.at(least, lines, stored.data)
    np.maximum.at(largest, lines, stored.data)
    return np.where(largest > 0, least, 1), np.where(largest > 0, largest, 1)
