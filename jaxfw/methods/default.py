"""What `method=None` runs."""

from jaxfw._core.objective import Objective
from jaxfw.lmo.abilities import LowRank, supports
from jaxfw.lmo.base import Oracle
from jaxfw.methods.base import Method
from jaxfw.methods.corrective.method import FullyCorrective
from jaxfw.methods.spectral.method import Spectral
from jaxfw.methods.working_set import WorkingSets, set_size


def default_method(lmo: Oracle, objective: Objective | None = None) -> Method:
    """The fastest method that the abilities of the oracle and of the objective allow."""
    if objective is not None and (size := set_size(lmo, objective)):
        return WorkingSets(size)
    return Spectral() if supports(lmo, LowRank) else FullyCorrective()
