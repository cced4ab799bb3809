"""Frank-Wolfe for a mean over many samples, with steps from a few of them."""

from jaxfw.stochastic.estimators import Minibatch, Momentum, VarianceReduced
from jaxfw.stochastic.solve import StochasticSolution, minimize

__all__ = ["Minibatch", "Momentum", "StochasticSolution", "VarianceReduced", "minimize"]
