"""How the cost of each oracle, projection and membership test grows at ten times the entries.

    python -m benchmarks.oracles [--size 10000] [NAME ...]

Times are CPU milliseconds of a compiled call in float32, the worst over three kinds of input.
Linear cost grows tenfold, and a dense factorisation about thirtyfold.
"""

import argparse
import math
import time

import jax
import numpy as np

from jaxfw import lmo


def regions(n, rng):
    """For each name, a function that builds an oracle, and the shape of about n entries."""
    side = math.isqrt(n)
    vector, matrix = (n,), (side, side)
    falling = np.linspace(2, 1, n)

    def graph():
        """A chain through all nodes, and shortcuts that lead forwards."""
        nodes = n // 10
        chain = np.stack([np.arange(nodes - 1), np.arange(1, nodes)], 1)
        return np.vstack([chain, np.sort(rng.integers(nodes, size=(n - len(chain), 2)))])

    def form():
        factor = rng.normal(size=matrix)
        return factor @ factor.T / side + np.eye(side)

    def sampled():
        return lmo.SampledNuclearBall(*rng.integers(n // 20, size=(2, n)), (n // 20, n // 20))

    return {
        "Simplex": (lmo.Simplex, vector),
        "UnitSimplex": (lmo.UnitSimplex, vector),
        "HyperSimplex": (lambda: lmo.HyperSimplex(n // 10), vector),
        "UnitHyperSimplex": (lambda: lmo.UnitHyperSimplex(n // 10), vector),
        "Box": (lambda: lmo.Box(0.0, 1.0), vector),
        "L1Ball": (lmo.L1Ball, vector),
        "KSparse": (lambda: lmo.KSparse(n // 10), vector),
        "L2Ball": (lmo.L2Ball, vector),
        "LpBall": (lambda: lmo.LpBall(1.5), vector),
        "GroupBall": (lambda: lmo.GroupBall(np.arange(n) // 10), vector),
        "KNormBall": (lambda: lmo.KNormBall(n // 10), vector),
        "OrderedWeightBall": (lambda: lmo.OrderedWeightBall(falling), vector),
        "Diamond": (lambda: lmo.Diamond(-falling, falling), vector),
        "Ellipsoid": (lambda: lmo.Ellipsoid(form()), (side,)),
        "Permutahedron": (lambda: lmo.Permutahedron(falling), vector),
        "ConvexHull": (lambda: lmo.ConvexHull(rng.normal(size=(100, n))), vector),
        "SpanningTree": (lambda: lmo.SpanningTree(graph()), vector),
        "ShortestPath": (lambda: lmo.ShortestPath(graph(), 0, n // 10 - 1), vector),
        "Matching": (lambda: lmo.Matching(graph()), vector),
        "PerfectMatching": (lambda: lmo.PerfectMatching(graph()), vector),
        "Polytope": (lambda: lmo.Polytope(rng.random((10, n)), np.ones(10)), vector),
        "Birkhoff": (lmo.Birkhoff, matrix),
        "NuclearBall": (lmo.NuclearBall, matrix),
        "SampledNuclearBall": (sampled, vector),
        "Spectraplex": (lmo.Spectraplex, matrix),
        "UnitSpectraplex": (lmo.UnitSpectraplex, matrix),
        "SpectralBall": (lmo.SpectralBall, matrix),
        "Fantope": (lambda: lmo.Fantope(side // 10), matrix),
    }


def milliseconds(method, oracle, inputs):
    call = jax.jit(lambda oracle, x: getattr(oracle, method)(x)).lower(oracle, inputs[0]).compile()
    jax.block_until_ready(call(oracle, inputs[0]))
    times, results = [], []
    for x in inputs:
        began = time.process_time()
        results.append(jax.block_until_ready(call(oracle, x)))
        times.append(1000 * (time.process_time() - began))
    return max(times), results


def costs(name, n):
    rng = np.random.default_rng(0)
    build, shape = regions(n, rng)[name]
    oracle, noise = build(), rng.normal(size=shape)
    inputs = [x.astype(np.float32) for x in (noise, noise / 100, rng.standard_cauchy(shape))]
    found = {}
    found["argmin"], points = milliseconds("argmin", oracle, inputs)
    if getattr(oracle, "project", None):
        found["project"], points = milliseconds("project", oracle, inputs)
    if getattr(oracle, "contains", None):
        found["contains"], _ = milliseconds("contains", oracle, points)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(regions(1, None)))
    parser.add_argument("--size", type=int, default=10_000, help="the larger number of entries")
    options = parser.parse_args()
    for name in options.names:
        small, large = costs(name, options.size // 10), costs(name, options.size)
        cells = (f"{key} {ms:8.2f} ms ×{ms / small[key]:<6.1f}" for key, ms in large.items())
        print(f"{name:20}", *cells, flush=True)


if __name__ == "__main__":
    main()
