"""Norm balls and their relatives."""
