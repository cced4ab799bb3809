"""The compiled side of branch and bound: solve nodes, whose bounds are data, and round."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.pytree import pytree, static
from jaxfw._base.status import Status
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.objective import Objective
from jaxfw._core.problem import Problem
from jaxfw._core.state import State
from jaxfw._core.warm_start import Seed
from jaxfw._kernels import select, tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.loop import Loop
from jaxfw.integer.vertices import Plain, best_vertex
from jaxfw.lmo.abilities import Membership, Projection, reduced_costs, supports
from jaxfw.lmo.base import as_oracle, feasibility_slack
from jaxfw.methods import FullyCorrective, Method

_STEPS_PER_VISIT = 100
_ROUGH_SHARE = 0.1
_RANDOM_VERTICES = 16
_REVIVED_WEIGHT = 1e-6


class Start(NamedTuple):
    """What a node inherits: a point and, if the method keeps an active set, known vertices."""

    x: Any
    vertices: Any
    weights: Any
    """0 for a dropped vertex, negative for an empty slot."""


class Task(NamedTuple):
    lower: Any
    upper: Any
    start: Start
    tolerance: Any
    """A gap that is small enough to branch."""


class Goal(NamedTuple):
    cutoff: Any
    """A node whose bound reaches this is pruned."""
    rival: Any
    """A node whose bound reaches this has many better ones ahead of it."""
    tol: Any
    rtol: Any


class Solved(NamedTuple):
    end: Start
    status: Any
    steps: Any
    value: Any
    bound: Any
    resolution: Any
    """The gap that the solve took for converged."""
    vertex: Any
    prices: Any
    rounded: Any
    """A point near x whose integer entries are whole; it may be infeasible."""
    candidate: Any
    candidate_value: Any
    """Infinite unless the candidate is feasible and whole."""


@pytree
class Relaxation:
    """The problem without integrality. Points are vectors, and `like` gives them their shape."""

    objective: Objective
    region: Any
    like: Tree
    integer: Any
    method: Method
    capacity: int | None = static()
    """The size of the active set; None if the method keeps none."""
    automatic: bool = static()
    """Whether the tolerance follows the problem's scale."""

    def solve_each(self, tasks: Task, count: Array, goal: Goal) -> Solved:
        """Solve the first `count` tasks in turn: under `vmap`, each would wait for the slowest."""
        points, numbers = tasks.lower, tasks.tolerance
        counts = numbers.astype(jnp.int32)
        blank = Solved._make([tasks.start, counts, counts, *[numbers] * 3, *[points] * 4, numbers])

        def solve_one(i: Array, outcomes: Solved) -> Solved:
            outcome = self.solve(tree.take(tasks, i), goal)
            return jax.tree.map(lambda rows, row: rows.at[i].set(row), outcomes, outcome)

        return lax.fori_loop(0, count, solve_one, blank)

    def solve(self, task: Task, goal: Goal) -> Solved:
        def goes_on(state: State) -> Array:
            bound = state.value - state.gap
            exact = state.gap <= (goal.tol + goal.rtol * jnp.abs(state.value)) / 2
            # A fractional point below the cutoff means branching, however long the solve goes on.
            branches = (state.value < goal.cutoff) & ~self._is_whole(tree.ravel(state.x))
            room = jnp.where(goal.cutoff < jnp.inf, goal.cutoff - state.value, 0)
            rough = state.gap <= jnp.maximum(task.tolerance, _ROUGH_SHARE * room)
            done = (bound >= goal.cutoff) | exact | (branches & (rough | (bound >= goal.rival)))
            return ~(state.certified & done)

        lmo = self._within(task.lower, task.upper)
        problem = Problem(
            self.objective,
            Plain(lmo) if self.capacity else lmo,
            tol=None if self.automatic else 0.0,
            max_steps=_STEPS_PER_VISIT,
        )
        loop = Loop(problem, self.method, goes_on)
        state = loop.run(loop.begin(self._seed(lmo, task)))

        x, vertex = tree.ravel(state.x), tree.ravel(problem.vertex(state))
        end, known = task.start._replace(x=x), vertex[None]
        if self.capacity and (active := state.active_set) is not None:
            known = jax.vmap(tree.ravel)(active.atoms)
            end = Start(x, known, jnp.where(_repeats(known), -1, active.weights[:-1]))
        rounded, feasible = self._rounded(lmo, task, state)
        points = jnp.concatenate([x[None], jnp.where(feasible, rounded, x)[None], known])
        candidate, value = self._best_whole(lmo, points)
        sound = (state.status != Status.INFEASIBLE.value) & (
            state.status != Status.ORACLE_FAILED.value
        )
        proven = state.certified & jnp.isfinite(state.gap)
        gap = jnp.where(proven, state.gap + state.monitor.rounding, 0)
        return Solved(
            end=end,
            status=state.status,
            steps=state.steps,
            value=state.value,
            bound=jnp.where(proven, state.value - gap, -jnp.inf),
            resolution=problem.tolerance(state),
            vertex=vertex,
            prices=jnp.where(proven, tree.ravel(reduced_costs(lmo, state.grad)), 0),
            rounded=rounded,
            candidate=candidate,
            candidate_value=jnp.where(sound, value, jnp.inf),
        )

    def extent(self, lower: Array, upper: Array, entries: Array) -> tuple[Array, Array]:
        """The least and the largest value of each of these entries, and the oracle's statuses."""
        lmo = self._within(lower, upper)

        def extreme(query: tuple[Array, Array]) -> tuple[Array, Array]:
            entry, sign = query
            direction = jnp.zeros_like(lower).at[entry].set(sign)
            vertex, status = best_vertex(lmo, self._shaped(direction))
            return vertex[entry], status

        signs = jnp.repeat(jnp.array([1, -1], lower.dtype), len(entries))
        values, statuses = lax.map(extreme, (jnp.tile(entries, 2), signs))
        return values.reshape(2, -1), statuses

    def restart(self, task: Task, seed: Array) -> Start:
        """Another start, for a node whose own is outside the domain: a mix of random vertices."""
        lmo, count = self._within(task.lower, task.upper), self.capacity or _RANDOM_VERTICES
        dtype = task.lower.dtype
        directions = jax.random.normal(jax.random.key(seed), (count, len(task.lower)), dtype)
        directions = jnp.concatenate([directions[: count // 2], -directions])[:count]
        vertices = lax.map(lambda d: best_vertex(lmo, self._shaped(d))[0], directions)
        mixes = [(1 - t) / count + t * jnp.eye(count, dtype=dtype) for t in (0.5, 0.9, 1)]
        weights = jnp.concatenate([jnp.full((1, count), 1 / count, dtype), *mixes])
        points = tree.matmul(weights, vertices)
        best = select.argmin(lax.map(self._value, points))
        if self.capacity is None:
            return task.start._replace(x=points[best])
        return Start(points[best], vertices, weights[best])

    def _seed(self, lmo: Any, task: Task) -> Seed:
        """The parent's point, projected; or the parent's vertices that lie in this node."""
        x, vertices, weights = task.start
        parent = self._shaped(x)
        if self.capacity is None:
            return Seed(lmo.project(parent), True) if supports(lmo, Projection) else Seed(parent)
        inside = (task.lower[None] <= vertices) & (vertices <= task.upper[None])
        kept = inside.all(1) & (weights >= 0)
        # A little weight lets a full correction use the dropped vertices too. Any other method
        # would spend a step on dropping each again, so it gets them only for want of others.
        revives = isinstance(self.method, FullyCorrective) | ~jnp.any(kept & (weights > 0))
        weights = jnp.where(kept, jnp.where(revives, weights + _REVIVED_WEIGHT, weights), 0)
        inherits = weights.sum() > 0
        weights = jnp.append(tree.divide(weights, weights.sum()), (~inherits).astype(x.dtype))
        active = ActiveSet(weights, jax.vmap(self._shaped)(vertices), parent, jnp.int32(0))
        boxed = jnp.all((task.lower <= x) & (x <= task.upper))
        feasible = inherits | (supports(lmo, Membership) and boxed & lmo.contains(parent))
        return Seed(active.combine(Plain(lmo), weights), feasible, active)

    def _rounded(self, lmo: Any, task: Task, state: State) -> tuple[Array, Array]:
        """The oracle's nearest vertex among the whole neighbours of x, and if it is feasible."""
        x = jnp.clip(tree.ravel(state.x), task.lower, task.upper)
        lower = jnp.where(self.integer, jnp.floor(x), task.lower)
        upper = jnp.where(self.integer, jnp.ceil(x), task.upper)
        pull = tree.divide(tree.ravel(state.grad), len(x) * tree.max_abs(state.grad))
        direction = jnp.where(self.integer, lower + 0.5 - x, pull)
        vertex, status = best_vertex(self._within(lower, upper), self._shaped(direction))
        found = status == Status.RUNNING.value
        whole = jnp.where(found, jnp.floor(vertex + self._slack(vertex)), jnp.round(x))
        rounded = jnp.where(self.integer, whole, jnp.where(found, vertex, x))
        if supports(lmo, Membership):
            return rounded, lmo.contains(self._shaped(rounded))
        return rounded, found & self._is_whole(vertex)

    def _best_whole(self, lmo: Any, points: Array) -> tuple[Array, Array]:
        def judge(point: Array) -> tuple[Array, Array]:
            snapped = jnp.where(self.integer, jnp.round(point) + 0.0, point)
            fit = self._is_whole(point)
            if supports(lmo, Membership):
                fit &= lmo.contains(self._shaped(snapped))
            return snapped, lax.cond(fit, self._value, lambda p: p[0] * 0 + jnp.inf, snapped)

        points, values = lax.map(judge, points)
        return tree.take((points, values), select.argmin(values))

    def _value(self, point: Array) -> Array:
        value, _ = self.objective.evaluate(self._shaped(point))
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def _is_whole(self, point: Array) -> Array:
        return jnp.all(~self.integer | (jnp.abs(point - jnp.round(point)) <= self._slack(point)))

    def _slack(self, point: Array) -> Array:
        return jnp.minimum(feasibility_slack(point) * (1 + jnp.abs(point)), 1e-3)

    def _within(self, lower: Array, upper: Array) -> Any:
        return as_oracle(self.region.within(self._shaped(lower), self._shaped(upper)))

    def _shaped(self, vector: Array) -> Tree:
        return tree.unravel(vector, self.like)


def _repeats(rows: Array) -> Array:
    """Which rows equal an earlier one."""
    return jnp.tril(jnp.all(rows[:, None] == rows[None], -1), -1).any(1)
