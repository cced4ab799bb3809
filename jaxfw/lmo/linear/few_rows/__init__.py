"""A box cut by a few dense rows, in JAX: its vertices, its faces and the projection onto it."""
