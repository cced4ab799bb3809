"""Regions that are given by linear constraints."""
