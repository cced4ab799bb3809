"""What `method=None` runs."""

from jaxfw.lmo.abilities import LowRank, supports
from jaxfw.lmo.base import Oracle
from jaxfw.methods.base import Method
from jaxfw.methods.corrective.method import FullyCorrective
from jaxfw.methods.spectral.method import Spectral


def default_method(lmo: Oracle) -> Method:
    """The fastest method that the oracle's abilities allow."""
    return Spectral() if supports(lmo, LowRank) else FullyCorrective()
