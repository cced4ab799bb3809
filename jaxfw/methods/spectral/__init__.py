"""Block Frank-Wolfe steps on a factored matrix."""
