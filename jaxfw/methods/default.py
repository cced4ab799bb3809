"""What `method=None` runs."""

from jaxfw._kernels.tree import Tree
from jaxfw.lmo.abilities import supports
from jaxfw.lmo.spectral.low_rank import LowRank
from jaxfw.methods.base import Method
from jaxfw.methods.fully_corrective import FullyCorrective
from jaxfw.methods.spectral import Spectral
from jaxfw.problem import Problem


def default_method(problem: Problem, x: Tree) -> Method:
    """The fastest method that the oracle's abilities allow."""
    return Spectral() if supports(problem.lmo, LowRank) else FullyCorrective()
