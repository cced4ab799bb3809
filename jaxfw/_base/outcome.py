"""What every result shares: a status, and `check()`."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp

from jaxfw._base import checks
from jaxfw._base.status import Status


class Outcome:
    """The base of every result. A subclass has a `status`, and defines `advice`.

    >>> isinstance(fw.minimize(lambda x: x @ x, fw.lmo.Simplex(), jnp.zeros(2)), fw.Outcome)
    True
    """

    __slots__ = ()
    if TYPE_CHECKING:

        @property
        def status(self) -> Any: ...

    def check(self) -> Self:
        """On the host: raise a `RuntimeError` with advice unless the status is `CONVERGED`."""
        if int(self.status) != Status.CONVERGED:
            raise RuntimeError(f"{self!r} did not converge. {self.advice()}")
        return self

    def advice(self) -> str:
        """What to try after a run that did not converge."""
        raise NotImplementedError


def require_concrete(solution: Any, call: str) -> None:
    if checks.is_traced(solution.status):
        raise TypeError(
            f"{call} runs on the host. Return the Solution from the jitted or vmapped function "
            "and call it there; inside, use solution.status and solution.state."
        )


def require_single(solution: Any, call: str) -> None:
    if jnp.ndim(solution.status) > 0:
        raise ValueError(
            f"{call} takes one problem, not a batch. "
            "Select one with jax.tree.map(lambda leaf: leaf[i], solution)."
        )
