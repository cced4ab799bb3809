"""A box cut by a few dense rows, in JAX: its vertices, its faces and the projection onto it.

Each number is judged against its own terms, never against a norm, so the units of rows and columns
do not matter. Nothing is kept between calls: a projection starts from the face of x. A vertex costs
several steps, so the gradient steps ask for one only when they may have converged.
"""
