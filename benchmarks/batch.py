"""1,024 quadratic programs over the simplex in one vmapped call, beside PIQP in a loop.

python -m benchmarks.batch [--size 50] [--count 1024] [--seeds 3]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks import baseline, problems
from benchmarks.compare import judge_of
from benchmarks.peers import PEERS, as_qp
from benchmarks.timing import TOLERANCE, in_turns, timed

NAME = "simplex_least_squares"


def as_quadratic(f: fw.Quadratic) -> jax.Array:
    x0 = jnp.full(len(f.b), 1 / len(f.b))
    return fw.minimize(f, fw.lmo.Simplex(), x0, tol=TOLERANCE).x


def as_function(A: jax.Array, b: jax.Array) -> jax.Array:
    x0 = jnp.full(len(b), 1 / len(b))
    return fw.minimize(baseline.OBJECTIVES[NAME], fw.lmo.Simplex(), x0, (A, b), tol=TOLERANCE).x


FORMS = {"Quadratic": jax.jit(jax.vmap(as_quadratic)), "function": jax.jit(jax.vmap(as_function))}


def fewest_iterations(solve, judge) -> int:
    return next(count for count in range(1, 100) if judge(solve(count)) <= TOLERANCE)


def race(instances: list[problems.Instance]) -> dict[str, float]:
    judges = list(map(judge_of, instances))
    data = {
        "Quadratic": [as_qp(NAME, instance)[:2] for instance in instances],
        "function": [tuple(instance.data.values()) for instance in instances],
    }
    runs = {}
    for form, solve in FORMS.items():
        arrays = [jnp.asarray(np.stack(column)) for column in zip(*data[form], strict=True)]
        arrays = [fw.Quadratic(*arrays)] if form == "Quadratic" else arrays
        runs[form] = lambda solve=solve, arrays=arrays: solve(*arrays)
        answers = np.asarray(timed(runs[form])[0])
        assert max(judge(x) for judge, x in zip(judges, answers, strict=True)) <= 1.001 * TOLERANCE
    if "PIQP" in PEERS:
        solvers = [PEERS["PIQP"](NAME, instance) for instance in instances]
        counts = list(map(fewest_iterations, solvers, judges))
        runs["PIQP"] = lambda: [solve(count) for solve, count in zip(solvers, counts, strict=True)]
    return in_turns(runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50)
    parser.add_argument("--count", type=int, default=1024)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| seed | objective | jaxfw | PIQP in a loop | ratio |\n" + "|---" * 5 + "|")
    for seed in range(options.seeds):
        seeds = range(seed * options.count, (seed + 1) * options.count)
        times = race([problems.make(NAME, options.size, s) for s in seeds])
        peer = times.get("PIQP", np.nan)
        for form in FORMS:
            print(
                f"| {seed} | {form} | {times[form]:.2g} | {peer:.2g} | {peer / times[form]:.2g} |"
            )


if __name__ == "__main__":
    main()
