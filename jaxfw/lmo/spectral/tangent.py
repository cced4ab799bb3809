"""The boundary of a hull of rank-one matrices near a solution of low rank, from thin factors.

With X = UPVᴴ, the matrices of the same rank are X + UCVᴴ + AVᴴ + UBᴴ + AP⁻¹Bᴴ + …, for A ⊥ U and
B ⊥ V. At a solution the push S = −η∇f has UᴴSV = θI. Along the boundary the trace of C is zero,
and −⟨S, X⟩ rises by

    θ/2 Σᵢ (‖Aᵢ‖² + ‖Bᵢ‖²) / pᵢ  +  θ Σᵢⱼ |skew(C)ᵢⱼ|² / (pᵢ + pⱼ)  −  ⟨S, AP⁻¹Bᴴ⟩.

Among Hermitian matrices V = U, B = A, and C has no skew part.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfw._kernels import spectrum, tree
from jaxfw._kernels.matrices import adjoint, hermitian_part, scale_columns
from jaxfw._kernels.tree import matmul
from jaxfw.lmo.spectral.low_rank import Factors
from jaxfw.lmo.spectral.rank_one import RankOneHull


class Move(NamedTuple):
    """C, A and B, in units that keep the curvature near one however small a value pᵢ is."""

    core: Array
    left: Array
    right: Array


class TangentSpace(NamedTuple):
    lmo: RankOneHull
    push: Array
    left: Array
    values: Array
    right: Array
    """U, P and V, with zeros beyond the rank."""
    threshold: Array
    """θ."""
    spent: Array
    """Whether the values sum to the radius."""

    @classmethod
    def of(cls, lmo: RankOneHull, factors: Factors, push: Array) -> "TangentSpace":
        """At the projection of X + S within the span of X, which clears what a solve left over."""
        left, right = factors.left, factors.left if lmo.hermitian else factors.right
        core = matmul(adjoint(left), factors.times(right) + lmo.times(push, right))
        left_mix, pushed, right_mix = spectrum.factorise(core, lmo.hermitian)
        values, _, _, spent = spectrum.clip(pushed, *lmo.limits(pushed), lmo.spends_all)
        kept = values > 0
        threshold = tree.divide(jnp.where(kept, pushed - values, 0).sum(), jnp.sign(values).sum())
        left = scale_columns(matmul(left, left_mix), kept)
        right = scale_columns(matmul(right, right_mix), kept)
        return cls(lmo, push, left, values, right, threshold, spent)

    @property
    def exists(self) -> Array:
        """Not so inside a ball, where nothing holds the rank down, nor at the origin."""
        return (self.spent | self.lmo.hermitian) & self.values.any()

    def growth(self) -> Array:
        """A change of the variable that keeps up with a unit change of the radius."""
        shares = jnp.where(self.spent, self._unit_trace(), 0)
        return self.lmo.assemble(Factors(self.left, shares, self.right), self.push)

    def zero(self) -> Move:
        core = jnp.zeros_like(self.left, shape=(len(self.values),) * 2)
        return Move(core, jnp.zeros_like(self.left), jnp.zeros_like(self.right))

    def project(self, move: Move) -> Move:
        """The nearest coordinates that stay on the boundary."""
        core, left, right = move
        if self.lmo.hermitian:
            core, left, right = hermitian_part(core), *[(left + right) / 2] * 2
        kept = self.values > 0
        core = jnp.where(kept[:, None] & kept[None, :], core, 0)
        excess = jnp.where(self.spent, jnp.real(jnp.trace(core)), 0)
        core -= jnp.diag(excess * self._unit_trace()).astype(core.dtype)
        left -= matmul(self.left, matmul(adjoint(self.left), left))
        right -= matmul(self.right, matmul(adjoint(self.right), right))
        return Move(core, scale_columns(left, kept), scale_columns(right, kept))

    def lift(self, move: Move) -> Array:
        """The change of the variable, to first order."""
        core, left, right = self._in_plain_units(move)
        left = jnp.hstack([matmul(self.left, core) + left, self.left])
        factors = Factors(left, jnp.ones_like(jnp.real(left[0])), jnp.hstack([self.right, right]))
        return self.lmo.assemble(factors, self.push)

    def slopes(self, direction: Array) -> Move:
        """The adjoint of `lift`."""
        left = self.lmo.times(direction, self.right)
        right = self.lmo.adjoint_times(direction, self.left)
        return self._in_plain_units(Move(matmul(adjoint(self.left), left), left, right))

    def bend(self, move: Move) -> Move:
        """The gradient of the rise."""
        core, left, right = move
        sides = tree.divide(1, self._stiffness())
        turns = tree.divide(self.threshold, _pair_means(self._stiffness()))
        core = turns.astype(core.dtype) * (core - hermitian_part(core))
        left, right = (
            tree.scale(self.threshold, left) - self.lmo.times(self.push, right),
            tree.scale(self.threshold, right) - self.lmo.adjoint_times(self.push, left),
        )
        return Move(core, scale_columns(left, sides), scale_columns(right, sides))

    def _in_plain_units(self, move: Move) -> Move:
        values, stiffness = self.values, self._stiffness()
        sides = jnp.sqrt(tree.divide(values, stiffness))
        turns = jnp.sqrt(tree.divide(_pair_means(values), _pair_means(stiffness)))
        symmetric = hermitian_part(move.core)
        core = symmetric + turns.astype(symmetric.dtype) * (move.core - symmetric)
        return Move(core, scale_columns(move.left, sides), scale_columns(move.right, sides))

    def _stiffness(self) -> Array:
        """pᵢ, plus how far θ typically lies above the rest of the spectrum of S."""
        rest = jnp.real(jnp.diagonal(self.push)).mean() if self.lmo.hermitian else 0
        return self.values + jnp.maximum(self.threshold - rest, 0)

    def _unit_trace(self) -> Array:
        return tree.divide(jnp.sign(self.values), jnp.sign(self.values).sum())


def _pair_means(values: Array) -> Array:
    return (values[:, None] + values[None, :]) / 2
