"""Norm balls and their relatives."""

from jaxfw.lmo.balls.lp import L2Ball, LpBall

__all__ = ["L2Ball", "LpBall"]
