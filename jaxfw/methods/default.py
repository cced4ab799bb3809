"""What `method=None` runs."""

from jaxfw._kernels.tree import Tree
from jaxfw.methods.base import Method
from jaxfw.methods.pairwise import BlendedPairwise
from jaxfw.problem import Problem


def default_method(problem: Problem, x: Tree) -> Method:
    """The fastest method that the oracle's abilities allow."""
    return BlendedPairwise()
