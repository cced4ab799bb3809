"""Norm balls and their relatives."""

__all__: list[str] = []
