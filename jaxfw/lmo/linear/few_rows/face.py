"""The equations of a face, factorised: A W Aᵀ for the rows that hold and the entries that are free.

Cholesky's method alone will do while those rows are far from dependent. If they are not, or if
the weights or the columns differ by many orders of magnitude, Gaussian elimination first combines
them into rows that are, and rows of zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import matmul
from jaxfw.lmo.linear.few_rows.region import unless_cancelled


class Face(NamedTuple):
    mixture: Array
    """E: row i of it combines row i of A with others."""
    rows: Array
    """EA."""
    weights: Array
    """W, which is 0 for the entries that are held."""
    scales: Array
    """1 / the length of each row in that metric; 0 for a row that does not count or depends."""
    factor: Array

    def solve(self, excess: Array) -> Array:
        """The multipliers of `rows` whose pull takes away this excess of theirs."""
        return self.scales * cho_solve((self.factor, True), self.scales * excess)

    def along(self, move: Array) -> Array:
        """The nearest move that leaves the rows as they are. It may be far shorter, hence twice."""
        for _ in range(2):
            move -= self.weights * matmul(self.solve(matmul(self.rows, move)), self.rows)
        return move

    def following(self, A: Array) -> "Face":
        """The same face, with derivatives by the matrix."""
        rows = self.rows + matmul(self.mixture, A - lax.stop_gradient(A))
        return _factorised(self.mixture, rows, self.weights, self.scales > 0, _ridge(A))


class _Attempt(NamedTuple):
    face: Face
    sound: Array
    done: Array


class _Elimination(NamedTuple):
    mixture: Array
    sizes: Array
    """The largest term that has gone into each entry of the mixture."""
    rows: Array
    waiting: Array
    unused: Array
    """The square root of each weight, until its column has been a pivot."""


@jax.jit
def factorise(A: Array, holds: Array, weights: Array, terms: Array) -> Face:
    """Of rows that depend on each other, the one with the largest `terms` is left out.

    It is the one that can best bear the rounding of the others.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)

    def attempt(last: _Attempt) -> _Attempt:
        again = last.done > 0
        mixture, rows = _eliminated(A, last.face, holds & again, terms)
        face = _factorised(mixture, rows, weights, holds, jnp.where(again, _ridge(A), 0))
        # Such pivots leave a solve two thirds of the digits.
        sound = jnp.all(jnp.diagonal(face.factor) > tree.epsilon(A) ** (1 / 6))
        return _Attempt(face, sound | again, last.done + 1)

    blank = Face(identity, A, weights, jnp.zeros_like(terms), identity)
    first = _Attempt(blank, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda last: ~last.sound, attempt, first).face


def _factorised(mixture: Array, rows: Array, weights: Array, holds: Array, ridge: Array) -> Face:
    gram = matmul(rows * weights[None], rows.T)
    counts = holds & (jnp.diagonal(gram) > 0)
    scales = jnp.where(counts, lax.rsqrt(jnp.where(counts, jnp.diagonal(gram), 1)), 0)
    unit = jnp.where(
        jnp.eye(len(rows), dtype=bool), 1 + ridge, scales[:, None] * gram * scales[None]
    )
    return Face(mixture, rows, weights, scales, lax.linalg.cholesky(unit, symmetrize_input=False))


def _ridge(A: Array) -> Array:
    return jnp.array(4 * tree.epsilon(A), A.dtype)


def _eliminated(A: Array, face: Face, waiting: Array, terms: Array) -> tuple[Array, Array]:
    """Each row in turn takes its largest weighted entry out of the rows that wait."""

    def pivot(last: _Elimination) -> _Elimination:
        i = select.argmin(jnp.where(last.waiting, terms, jnp.inf))
        i = jnp.where(last.waiting[i], i, select.first_true(last.waiting))
        own, waiting = last.mixture[i], last.waiting.at[i].set(False)
        row = unless_cancelled(matmul(own, A), matmul(last.sizes[i], jnp.abs(A)))
        row = jnp.where((last.unused > 0) | (face.weights == 0), row, 0)
        j = select.argmax(jnp.abs(row) * last.unused)
        found = jnp.abs(row[j]) * last.unused[j] > 0
        column = unless_cancelled(
            matmul(last.mixture, A[:, j]), matmul(last.sizes, jnp.abs(A[:, j]))
        )
        change = jnp.where(waiting & found, tree.divide(column, row[j]), 0)[:, None] * own[None]
        sizes = jnp.maximum(last.sizes, jnp.abs(change))
        unused = last.unused.at[j].multiply(jnp.where(found, 0, 1).astype(A.dtype))
        mixture = unless_cancelled(last.mixture - change, sizes)
        return _Elimination(mixture, sizes, last.rows.at[i].set(row), waiting, unused)

    first = _Elimination(face.mixture, face.mixture, face.rows, waiting, jnp.sqrt(face.weights))
    end = lax.while_loop(lambda last: last.waiting.any(), pivot, first)
    return end.mixture, end.rows
