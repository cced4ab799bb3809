"""Derivatives of a solve, from the optimality conditions at its end and not from its steps.

`rule` has the mathematics, and `system` its linear algebra. They see the problem as a `model` of
closures on real vectors, and each block of the region through one of the `charts`. A large
matrix of `low_rank` takes a shorter way.
"""
