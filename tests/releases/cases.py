"""The problems behind the stored files. Every release can run this module, so only add to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from jaxfw import lmo, methods

STEPS, HISTORY = 3, 16
TARGET = np.array([0.9, 0.5, -0.7, 0.35, 0.1, 0.6, -0.2, 0.45, 0.3])
WEIGHTS = np.geomspace(1, 30, 9)


class Layer(NamedTuple):
    weight: Any
    bias: Any


def flat(x):
    return jnp.concatenate([jnp.ravel(part) for part in (x if isinstance(x, tuple) else [x])])


def loss(x, target):
    return jnp.sum(WEIGHTS * (flat(x) - target) ** 2) / 2


class Cube:
    """[0, side]ⁿ, as a plain object that holds arrays."""

    def __init__(self):
        self.side, self.zero = np.full(9, 0.5), jnp.zeros(9)

    def argmin(self, direction):
        return jnp.where(direction < 0, self.side, self.zero)


class Corners(lmo.CompactOracle):
    """The simplex, with atoms of its own."""

    def argmin_atom(self, direction):
        return direction.argmin()

    def expand(self, atom, like):
        return (jnp.arange(len(like)) == atom).astype(like.dtype)


def cube_vertex(direction, side):
    return jnp.where(direction < 0, side, 0.0)


VECTOR, MATRIX = np.zeros(9), np.zeros((3, 3))
ENTRIES = np.divmod(np.arange(9), 3)
PAIR = lmo.Product((lmo.Simplex(), lmo.Box(0.0, 0.5)))
CHAIN = fw.steps.chain(fw.steps.Adaptive(), 0.9)

# fmt: off
RUNS = {
    "frank_wolfe": (methods.FrankWolfe(fw.steps.Adaptive()), lmo.L2Ball(), VECTOR),
    "away": (methods.Away(CHAIN), lmo.L1Ball(2.0), VECTOR),
    "pairwise": (methods.Pairwise(pivoting=True), lmo.Simplex(), VECTOR),
    "blended_pairwise": (methods.BlendedPairwise(lazy=True), lmo.KSparse(3, 0.5), VECTOR),
    "blended": (methods.Blended(), lmo.Box(0.0, 0.5), VECTOR),
    "invariant": (methods.DecompositionInvariant(lazy=True), lmo.Simplex(), VECTOR),
    "projected": (None, lmo.Simplex(), VECTOR),
    "hull": (methods.FullyCorrective(capacity=12), lmo.Birkhoff(), MATRIX),
    "spectral": (None, lmo.NuclearBall(), MATRIX),
    "sampled": (None, lmo.SampledNuclearBall(*ENTRIES, (3, 3)), VECTOR),
    "blocks": (methods.BlockCoordinate(), PAIR, (np.zeros(4), np.zeros(5))),
    "layer": (methods.BlendedPairwise(), lmo.L1Ball(2.0), Layer(np.zeros((2, 3)), np.zeros(3))),
}
OWN_ORACLES = {
    "plain": (methods.BlendedPairwise(), Cube(), VECTOR),
    "compact": (methods.BlendedPairwise(), Corners(), VECTOR),
    "function": (methods.BlendedPairwise(), lmo.Custom(cube_vertex, (0.5,)), VECTOR),
}
# fmt: on


def solver_for(name, target=TARGET, **options):
    method, region, _ = (RUNS | OWN_ORACLES)[name]
    return fw.Solver(loss, region, (target,), **{"method": method, "history": HISTORY} | options)


def start_of(name):
    return (RUNS | OWN_ORACLES)[name][2]


def solve(name):
    return lambda target: solver_for(name, target).run(begin(name)(target))


def begin(name):
    return lambda target: solver_for(name, target).init(start_of(name))


def with_region(region):
    return fw.minimize(loss, region, VECTOR, (TARGET,), method=methods.BlendedPairwise())


def difference(target):
    def tilt(x, target):
        return jnp.sum(x)

    return fw.dc.minimize(loss, tilt, lmo.Simplex(), VECTOR, (target,), method=methods.Away())


def intersection(target):
    regions = [lmo.Simplex(), lmo.Box(0.0, 0.5)]
    return fw.intersection.minimize(loss, regions, VECTOR, (target,), tol=1e-6)


def stochastic(target, key):
    def mean_loss(x, rows):
        return jnp.mean(jnp.sum((x - rows) ** 2, axis=1))

    rows = target + jnp.linspace(-0.1, 0.1, 8)[:, None]
    return fw.stochastic.minimize(mean_loss, lmo.Box(0.0, 0.5), VECTOR, rows, key=key, max_steps=50)


def optimizer():
    return fw.optim.frank_wolfe(lmo.Box(0.0, 0.5), 0.25, momentum=0.5)
