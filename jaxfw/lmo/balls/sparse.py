"""Balls with sparse vertices."""

from typing import Any, ClassVar

from jaxfw._base import checks
from jaxfw._base.pytree import assign, pytree, static
from jaxfw.lmo.budget import BudgetPolytope


@pytree
class L1Ball(BudgetPolytope):
    """{‖x‖₁ ≤ radius}, over all entries of any pytree, real or complex.

    With `axis`, as in `Simplex`, each line along that axis has a ball, and may have its own radius.

    >>> fw.lmo.L1Ball(2.0).argmin(jnp.array([1.0, -3.0]))
    Array([0., 2.], dtype=float64)
    """

    radius: Any = 1.0
    axis: int | None = static(None)
    k = 1
    signed: ClassVar[bool] = True


@pytree
class KSparse(BudgetPolytope):
    """{‖x‖₁ ≤ k · radius, ‖x‖∞ ≤ radius}, over all entries of any pytree, real or complex.

    A vertex is −radius · sign(gᵢ) at the k largest magnitudes of the direction g.

    >>> fw.lmo.KSparse(2).argmin(jnp.array([1.0, -3.0, 2.0]))
    Array([ 0.,  1., -1.], dtype=float64)
    """

    k: int = static()
    radius: Any = 1.0
    signed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        assign(self, k=checks.as_size(self.k, "KSparse's k"))
        super().__post_init__()
