"""Entropic assignment by the default call, beside Sinkhorn's iteration in the log domain.

    python -m benchmarks.entropy [--n 100] [--limit 4]

Both minimise ⟨C, X⟩ + T Σ X log X over the doubly stochastic matrices, for standard normal costs,
in float64 and under `jit`. The judge asks that the sums be within 1e-7 of 1, and the Frank-Wolfe
gap at most 1e-7. Sinkhorn is timed for the fewest iterations that satisfy it.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linear_sum_assignment

import jaxfw as fw
from benchmarks.timing import TOLERANCE, measure, median_seconds, timed

TEMPERATURES = (1.0, 0.3, 0.1, 0.05, 0.02)


def free_energy(X, costs, temperature):
    return jnp.sum(X * (costs + temperature * jnp.log(X)))


@jax.jit
def default_call(costs, temperature):
    uniform = jnp.full_like(costs, 1 / len(costs))
    return fw.minimize(free_energy, fw.lmo.Birkhoff(), uniform, (costs, temperature), tol=TOLERANCE)


@jax.jit
def sinkhorn(costs, temperature, iterations):
    scores = -costs / temperature

    def sweep(_, shifts):
        rows = jax.nn.logsumexp(scores - shifts[1], axis=1, keepdims=True)
        return rows, jax.nn.logsumexp(scores - rows, axis=0, keepdims=True)

    start = jnp.zeros_like(scores[:, :1]), jnp.zeros_like(scores[:1])
    rows, columns = jax.lax.fori_loop(0, iterations, sweep, start)
    return jnp.exp(scores - rows - columns)


def error(costs, temperature, X):
    """The larger of the Frank-Wolfe gap and the error of the sums."""
    X = np.maximum(np.asarray(X), np.finfo(float).tiny)
    slopes = np.asarray(costs) + temperature * np.log(X)
    sums = np.concatenate([X.sum(1), X.sum(0)])
    gap = np.vdot(slopes, X) - slopes[linear_sum_assignment(slopes)].sum()
    return max(gap, np.abs(sums - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=100)
    parser.add_argument("--limit", type=float, default=4.0, help="seconds for one run of Sinkhorn")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    costs = jnp.asarray(np.random.default_rng(0).normal(size=(options.n, options.n)))

    print("| temperature | jaxfw | its gradients | Sinkhorn | its iterations | ratio |")
    print("|---" * 6 + "|")
    for temperature in TEMPERATURES:
        judge = functools.partial(error, costs, temperature)
        call = functools.partial(default_call, costs, temperature)
        solution = timed(call)[0].check()
        assert judge(solution.x) <= 1.001 * TOLERANCE
        ours = median_seconds(call)
        rival, iterations = measure(
            functools.partial(sinkhorn, costs, temperature), judge, options.limit
        )
        seconds, beyond = (
            (rival.seconds, "") if rival.seconds < np.inf else (rival.curve[-1][0], "> ")
        )
        cells = [
            temperature,
            f"{ours:.2g}",
            solution.state.gradient_calls,
            f"{beyond}{seconds:.2g}",
        ]
        cells += [f"{beyond}{iterations:,}", f"{beyond}{seconds / ours:.2g}"]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
