"""Polytopes whose oracle solves a combinatorial problem or a linear program."""

__all__: list[str] = []
