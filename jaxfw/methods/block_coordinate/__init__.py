"""Frank-Wolfe on one block of a product at a time."""
