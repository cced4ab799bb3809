"""Fully corrective Frank-Wolfe."""

from jaxfw._pytree import pytree
from jaxfw.methods.pairwise import BlendedPairwise


@pytree
class FullyCorrective(BlendedPairwise):
    """Corrects by pairwise steps."""
