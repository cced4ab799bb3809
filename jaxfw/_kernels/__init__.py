"""Numerical building blocks that know nothing of Frank-Wolfe."""
