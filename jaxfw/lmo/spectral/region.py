"""What all regions of matrices share: their checks and their projection."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfw._base import checks
from jaxfw._kernels import matrices, norms, spectrum, tree
from jaxfw._kernels.control import when
from jaxfw.lmo.base import Oracle, feasibility_slack

SKETCHED_SIZE = 128  # up to here, a whole factorisation costs little
NARROW_SKETCH = 16  # columns; for many more, LAPACK starts threads that contend with XLA's


class MatrixRegion(Oracle):
    """Matrices whose spectrum lies in {0 ≤ pᵢ ≤ cap, Σpᵢ ≤ total}."""

    hermitian: ClassVar[bool] = False
    """Whether the spectrum is the eigenvalues of a Hermitian matrix, or singular values."""
    spends_all: ClassVar[bool] = False

    def limits(self, x: Array) -> tuple[Array, Array]:
        """The total and the cap, in the precision of x."""
        raise NotImplementedError

    def validate(self, x: Array) -> None:
        name = type(self).__name__
        if not jax.tree_util.all_leaves([x]) or jnp.ndim(x) != 2 or 0 in jnp.shape(x):
            raise ValueError(
                f"{name} is a region of matrices, but the variable has {checks.describe(x)}. "
                "Use one 2-D array, or fw.lmo.Product for a tree of matrices."
            )
        if self.hermitian and x.shape[0] != x.shape[1]:
            raise ValueError(
                f"{name} is a region of square matrices, but the variable has shape {x.shape}. "
                "Use a square x0, or NuclearBall or SpectralBall."
            )

    def project(self, y: Array) -> Array:
        y = self._matrix(y)
        wide = matrices.widen(y)
        x = spectrum.project(wide, *self.limits(wide), self.hermitian, self.spends_all)
        return x.astype(y.dtype)

    def _matrix(self, x: Array) -> Array:
        x = tree.as_inexact(x)
        self.validate(x)
        return x

    def _is_semidefinite_within_total(self, x: Array) -> Array:
        """Membership of a Hermitian region, but for the cap."""
        wide = matrices.widen(x)
        total, _ = self.limits(wide)
        slack = feasibility_slack(x) * norms.euclidean(wide)
        unspent = total - jnp.real(jnp.trace(wide))
        possible = jnp.all(jnp.abs(wide - matrices.adjoint(wide)) <= slack)
        possible &= (jnp.abs(unspent) if self.spends_all else -unspent) <= feasibility_slack(
            x
        ) * total
        inside = jnp.array(False)
        if len(wide) > SKETCHED_SIZE:
            inside = when(possible, lambda _: _is_semidefinite_of_low_rank(wide, slack), inside)
        return when(possible & ~inside, lambda _: matrices.is_semidefinite(wide, slack), inside)


def _is_semidefinite_of_low_rank(x: Array, slack: Array) -> Array:
    """A sufficient test from a few products."""
    basis = matrices.sketched_range(x, NARROW_SKETCH)
    core = tree.matmul(matrices.adjoint(basis), tree.matmul(x, basis))
    left_out = norms.euclidean(x - tree.matmul(tree.matmul(basis, core), matrices.adjoint(basis)))
    return (left_out <= slack / 2) & matrices.is_semidefinite(core, slack / 2)
