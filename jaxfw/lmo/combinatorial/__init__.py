"""Polytopes of permutations, graphs, points and linear constraints."""
