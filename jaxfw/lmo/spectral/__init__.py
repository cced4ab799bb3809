"""Regions of matrices, defined by their eigenvalues or singular values."""

__all__: list[str] = []
