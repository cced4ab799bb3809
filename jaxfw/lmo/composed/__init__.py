"""Oracles that are built from other oracles, or from a user's function."""
