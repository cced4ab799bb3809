"""Polytopes of permutations, graphs and points."""
