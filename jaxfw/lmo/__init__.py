"""Regions, each known through its linear minimisation oracle `argmin(direction) -> vertex`."""

from jaxfw.lmo import balls, combinatorial, spectral
from jaxfw.lmo.balls import *  # noqa: F403
from jaxfw.lmo.base import Answer, CompactOracle, Oracle
from jaxfw.lmo.box import Box
from jaxfw.lmo.combinatorial import *  # noqa: F403
from jaxfw.lmo.custom import Custom, Host
from jaxfw.lmo.product import Product
from jaxfw.lmo.simplices import HyperSimplex, Simplex, UnitHyperSimplex, UnitSimplex
from jaxfw.lmo.sparse import KSparse, L1Ball
from jaxfw.lmo.spectral import *  # noqa: F403

__all__ = [
    "Answer",
    "Box",
    "CompactOracle",
    "Custom",
    "Host",
    "HyperSimplex",
    "KSparse",
    "L1Ball",
    "Oracle",
    "Product",
    "Simplex",
    "UnitHyperSimplex",
    "UnitSimplex",
]
__all__ += balls.__all__
__all__ += combinatorial.__all__
__all__ += spectral.__all__
