"""The default call at the sizes of `benchmarks.compare`, and at a tenth and ten times as much.

    python -m benchmarks.growth [classes]

Each cell has the seconds to a judged gap of 1e-7, and the cost of an iteration: those seconds over
the number of gradients, in units of one gradient and one oracle call on their own.
"""

import argparse

import jax

from benchmarks import baseline, problems
from benchmarks.compare import default_call, judge_of
from benchmarks.timing import TOLERANCE, median_seconds, timed

FACTORS = (0.1, 1, 10)


def cell(name: str, n: int, hard: bool, parts) -> str:
    instance = problems.make(name, n, hard=hard)
    call = default_call(name, instance)
    timed(lambda: call(max_steps=0))
    solution, seconds = timed(call)
    assert judge_of(instance)(solution.check().x) <= 1.001 * TOLERANCE
    seconds = seconds if seconds > 1 else median_seconds(call)

    _, args, _ = baseline.problem(name, instance)
    timed(lambda: parts(solution.lmo, solution.x, args))
    unit = median_seconds(lambda: parts(solution.lmo, solution.x, args), 0.2)
    return f"{seconds:.2g} s, {seconds / solution.state.gradient_calls / unit:.2g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classes", nargs="*", default=list(problems.SIZES))
    jax.config.update("jax_enable_x64", True)

    print("| class |" + " n | easy | hard |" * len(FACTORS))
    print("|---" * (1 + 3 * len(FACTORS)) + "|")
    for name in parser.parse_args().classes:
        gradient = jax.grad(baseline.OBJECTIVES[name])
        parts = jax.jit(lambda lmo, x, args, gradient=gradient: lmo.argmin(gradient(x, *args)))
        axes = baseline.problem(name, problems.make(name, 10))[2].ndim
        cells = [name]
        for factor in FACTORS:
            n = round(problems.SIZES[name] * factor ** (1 / axes))
            cells += [f"{n:,}", *(cell(name, n, hard, parts) for hard in (False, True))]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
