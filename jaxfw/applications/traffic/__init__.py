"""Road networks: read them, find the user equilibrium, and choose which links to build."""

from jaxfw.applications.traffic.equilibrium import Assignment, assign
from jaxfw.applications.traffic.expansion import Expansion, expand
from jaxfw.applications.traffic.network import Network
from jaxfw.applications.traffic.tntp import read_tntp

__all__ = ["Assignment", "Expansion", "Network", "assign", "expand", "read_tntp"]
