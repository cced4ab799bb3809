"""Regions that have nothing but an oracle: jaxfw beside Wolfe's method in NumPy.

    python -m benchmarks.oracle_only             # the nearest point, on three seeds
    python -m benchmarks.oracle_only --curved    # objectives that Wolfe's method cannot take

Wolfe's method calls the same oracle, jitted. A ratio is its time over jaxfw's.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import jobs, wolfe
from benchmarks.problems import Instance
from benchmarks.timing import TOLERANCE, in_turns, median_seconds

JOBS = ("monotone", "paths", "trees")
SEEDS = range(3)
_MAX_STEPS = 10**6  # the classic methods take many cheap steps


@jax.jit
def rising_step(g: jax.Array) -> jax.Array:
    """The oracle of `monotone`, as a user would write it. Both sides get it jitted."""
    tails = jnp.append(jnp.cumsum(g[::-1])[::-1], 0)
    return (jnp.arange(len(g)) >= jnp.argmin(tails)).astype(g.dtype)


def oracle(name: str, instance: Instance) -> Any:
    if name == "monotone":
        return fw.lmo.Custom(rising_step)
    edges = instance.data["edges"]
    if name == "trees":
        return fw.lmo.SpanningTree(edges)
    return fw.lmo.ShortestPath(edges, 0, edges.max())


def distance(x: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum((x - target) ** 2) / 2


def robust(x: jax.Array, target: jax.Array, scales: jax.Array) -> jax.Array:
    """A pseudo-Huber loss, with curvatures that differ from entry to entry and from x to x."""
    return jnp.sum(scales * jnp.sqrt(0.1 + (x - target) ** 2))


def softplus(x: jax.Array, target: jax.Array, scales: jax.Array) -> jax.Array:
    """Neighbouring entries are coupled, so the Hessian is not diagonal."""
    residual = x - target
    return jnp.sum(scales * (jax.nn.softplus(3 * (residual + jnp.roll(x, 1))) + residual**2))


def _solver(fun: Callable, lmo: Any, args: tuple, **options: Any) -> Callable[[], jax.Array]:
    x0 = np.zeros(len(args[0]))
    return lambda: fw.minimize(fun, lmo, x0, args, tol=TOLERANCE, **options).x


def ratios(name: str, seed: int, methods: dict[str, dict]) -> dict[str, tuple[float, float]]:
    """For each method, its seconds and its ratio. A run that the judge rejects counts 0."""
    instance = jobs.make(name, seed)
    lmo, target = oracle(name, instance), instance.data["target"]
    argmin = jax.jit(lmo.argmin)
    runs = {key: _solver(distance, lmo, (target,), **options) for key, options in methods.items()}
    runs["Wolfe"] = partial(wolfe.nearest_point, lambda g: np.asarray(argmin(g)), target, TOLERANCE)
    solved = {key: instance.gap(np.asarray(run())) <= 1.01 * TOLERANCE for key, run in runs.items()}
    seconds = in_turns(runs, rounds=3)
    return {key: (seconds[key], solved[key] * seconds["Wolfe"] / seconds[key]) for key in methods}


def nearest_points() -> None:
    print("| job | method | seconds, by seed | ratio, by seed |\n|---|---|---|---|")
    for name in JOBS:
        methods: dict[str, dict] = {"default": {}}
        if name != "trees":  # there, pairwise steps need minutes
            blended = {"method": fw.methods.BlendedPairwise(), "max_steps": _MAX_STEPS}
            methods["`BlendedPairwise()`"] = blended
        results = [ratios(name, seed, methods) for seed in SEEDS]
        for key in methods:
            seconds = ", ".join(f"{result[key][0]:.3f}" for result in results)
            quotients = ", ".join(f"{result[key][1]:.2f}" for result in results)
            print(f"| `{name}` | {key} | {seconds} | {quotients} |", flush=True)


def curved_objectives() -> None:
    print("| region | objective | seconds, by seed | largest judged gap |\n|---|---|---|---|")
    for name in JOBS:
        for fun in (robust, softplus):
            seconds, gaps = [], []
            for seed in SEEDS:
                instance = jobs.make(name, seed)
                target = instance.data["target"]
                args = target, 10 ** np.random.default_rng(seed).uniform(-1, 0, len(target))
                run = _solver(fun, oracle(name, instance), args)
                x = np.asarray(run())
                g = np.asarray(jax.grad(fun)(x, *args))
                gaps.append(g @ (x - instance.data["argmin"](g)))
                seconds.append(f"{median_seconds(run):.3f}")
            print(f"| `{name}` | {fun.__name__} | {', '.join(seconds)} | {max(gaps):.0e} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--curved", action="store_true")
    jax.config.update("jax_enable_x64", True)
    curved_objectives() if parser.parse_args().curved else nearest_points()
