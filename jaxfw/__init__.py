"""Frank-Wolfe methods for JAX."""

from jaxfw import lmo
from jaxfw.status import Status

__all__ = ["Status", "lmo"]
