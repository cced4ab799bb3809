"""Branch and bound beside SCIP, and an exact D-optimal design.

    python -m benchmarks.integer [--seed 0] [--rtol 1e-4] [--timeout 20]

Both solvers stop at the same relative gap, and one NumPy function judges both answers. SCIP gets
each formulation listed; a ratio is its time over jaxfw's, warm and with compilation.
"""

import argparse
import functools
import importlib.util
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxfw as fw
from benchmarks.timing import median_run
from jaxfw.applications import design


def ridge_loss(z, gram, moments, total, ridge):
    """The least ‖y − Xβ‖² + ridge · Σβᵢ²/zᵢ, which is convex in the selection z."""
    matrix = ridge * jnp.eye(len(z)) + z[:, None] * gram
    return total - moments @ jnp.linalg.solve(matrix, z * moments)


class Regression:
    """Ridge regression on the best k of n correlated features."""

    forms = ("big-M", "perspective")

    def __init__(self, n, k, rng):
        self.name, self.n, self.k, self.ridge = f"sparse regression, {k} of {n}", n, k, 0.1
        correlation = 0.6 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        self.X = rng.multivariate_normal(np.zeros(n), correlation, 3 * n) / np.sqrt(3 * n)
        signal = self.X[:, rng.choice(n, k, replace=False)] @ rng.choice([-1, 1], k)
        self.y = signal + signal.std() * rng.normal(size=3 * n)

    def judge(self, z):
        X = self.X[:, z > 0.5]
        assert X.shape[1] <= self.k
        beta = np.linalg.solve(X.T @ X + self.ridge * np.eye(X.shape[1]), X.T @ self.y)
        return np.sum((self.y - X @ beta) ** 2) + self.ridge * beta @ beta

    def solve(self, **options):
        args = self.X.T @ self.X, self.X.T @ self.y, self.y @ self.y, self.ridge
        lmo = fw.lmo.UnitHyperSimplex(self.k)
        return fw.integer.minimize(ridge_loss, lmo, np.zeros(self.n), args, **options)

    def state(self, model, form):
        big = 2 * np.abs(np.linalg.lstsq(self.X, self.y)[0]).max()
        z = model.addMatrixVar(self.n, vtype="B")
        beta = model.addMatrixVar(self.n, lb=-big, ub=big)
        model.addCons(z.sum() <= self.k)
        model.addMatrixCons(beta <= big * z)
        model.addMatrixCons(beta >= -big * z)
        gram, linear = self.X.T @ self.X, self.y @ self.y - (2 * self.X.T @ self.y * beta).sum()
        if form == "big-M":
            return z, linear + squares(model, gram + self.ridge * np.eye(self.n), beta)
        penalties = model.addMatrixVar(self.n)
        model.addMatrixCons(beta * beta <= penalties * z)
        return z, linear + squares(model, gram, beta) + self.ridge * penalties.sum()


class Portfolio:
    """Whole lots of n assets within a budget, for the best balance of risk and return."""

    forms = ("quadratic", "squares")

    def __init__(self, n, rng):
        self.name, self.n = f"integer portfolio, {n} assets", n
        factors = rng.normal(size=(n, n)) / np.sqrt(n)
        self.risk = 0.1 * (factors @ factors.T + 0.2 * np.eye(n))
        self.returns, self.prices = rng.uniform(0, 1, n), rng.uniform(0.5, 1.5, n)
        self.budget = 2.0 * n

    def judge(self, x):
        assert self.prices @ x <= self.budget + 1e-6 and x.min() >= 0
        return x @ self.risk @ x / 2 - self.returns @ x

    def solve(self, **options):
        fun = fw.Quadratic(self.risk, -self.returns)
        lmo = fw.lmo.Polytope([self.prices], [self.budget])
        return fw.integer.minimize(fun, lmo, np.zeros(self.n), **options)

    def state(self, model, form):
        x = model.addMatrixVar((self.n,), vtype="I", ub=self.budget // self.prices)
        model.addCons((self.prices * x).sum() <= self.budget)
        if form == "squares":
            return x, squares(model, self.risk / 2, x) - (self.returns * x).sum()
        risk = model.addVar()
        model.addCons((x * (self.risk / 2 @ x)).sum() <= risk)
        return x, risk - (self.returns * x).sum()


def squares(model, matrix, x):
    """xᵀ · matrix · x as a sum of squares, each with its own cuts."""
    images, terms = model.addMatrixVar(len(matrix), lb=None), model.addMatrixVar(len(matrix))
    model.addMatrixCons(np.linalg.cholesky(matrix).T @ x == images)
    model.addMatrixCons(images * images <= terms)
    return terms.sum()


def run_jaxfw(problem, options):
    start = time.perf_counter()
    result = problem.solve(rtol=options.rtol, timeout=options.timeout)
    seconds = time.perf_counter() - start
    return (
        seconds,
        result.status.name,
        problem.judge(np.array(result.x)),
        result.bound,
        result.nodes,
    )


def run_scip(problem, form, options):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": options.rtol, "limits/time": options.timeout})
    x, objective = problem.state(model, form)
    model.setObjective(objective)
    start = time.perf_counter()
    model.optimize()
    seconds = time.perf_counter() - start
    point = np.round(np.array(model.getVal(x), float)) if model.getNSols() else None
    value = np.inf if point is None else problem.judge(point)
    return seconds, model.getStatus(), value, model.getDualbound(), model.getNTotalNodes()


def run_design(experiments, criterion, options):
    start = time.perf_counter()
    found = design.exact(experiments, 15, criterion, upper=2, timeout=options.timeout)
    return time.perf_counter() - start, found.status.name, found.value, found.bound, ""


def report(name, run, peers, options):
    cold = run(options)[0]
    rows = {"jaxfw": median_run(functools.partial(run, options))}
    rows |= {label: median_run(functools.partial(peer, options)) for label, peer in peers.items()}
    warm = rows["jaxfw"][0]
    for label, (seconds, status, value, bound, nodes) in rows.items():
        more = "> " if status == "timelimit" else ""
        ratios = f"{more}{seconds / warm:.1f}× | {more}{seconds / cold:.1f}×"
        last = f"{cold - warm:.1f} | |" if label == "jaxfw" else f"| {ratios}"
        print(
            f"| {name} | {label} | {status} | {value:.7g} | {bound:.7g} | {nodes} "
            f"| {seconds:.3g} | {last} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rtol", type=float, default=1e-4)
    parser.add_argument("--timeout", type=float, default=20)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)

    columns = "problem,solver,status,value,bound,nodes,seconds,compile,ratio,ratio with compile"
    print("|", columns.replace(",", " | "), "|\n" + "|---" * 10 + "|")
    problems = (
        Regression(30, 6, rng),
        Regression(50, 10, rng),
        Portfolio(30, rng),
        Portfolio(50, rng),
    )
    for problem in problems:
        forms = problem.forms if importlib.util.find_spec("pyscipopt") else ()
        peers = {f"SCIP, {form}": functools.partial(run_scip, problem, form) for form in forms}
        report(problem.name, functools.partial(run_jaxfw, problem), peers, options)
    run = functools.partial(run_design, rng.normal(size=(50, 10)), "D")
    report("D-optimal design, 15 runs of 50 candidates, 10 parameters", run, {}, options)


if __name__ == "__main__":
    main()
