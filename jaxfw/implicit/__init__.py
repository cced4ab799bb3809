"""Derivatives of a solve, from the optimality conditions at its end and not from its steps.

`rule` has the mathematics. It sees the problem as a `model` of closures on real vectors, and each
block of the region through one of the `charts`.
"""

from jaxfw.implicit.rule import differentiable

__all__ = ["differentiable"]
