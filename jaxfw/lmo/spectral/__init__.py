"""Regions of matrices, defined by their eigenvalues or singular values."""
