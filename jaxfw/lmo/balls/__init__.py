"""Norm balls and their relatives."""

from jaxfw.lmo.balls.diamond import Diamond
from jaxfw.lmo.balls.ellipsoid import Ellipsoid
from jaxfw.lmo.balls.group import GroupBall
from jaxfw.lmo.balls.lp import L2Ball, LpBall
from jaxfw.lmo.balls.ordered import KNormBall, OrderedWeightBall

__all__ = [
    "Diamond",
    "Ellipsoid",
    "GroupBall",
    "KNormBall",
    "L2Ball",
    "LpBall",
    "OrderedWeightBall",
]
