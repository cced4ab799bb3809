"""The vertex of least cost, by the dual simplex method with long steps.

The unknowns are v = (Ax, x), so that [−I A] v = 0 and all limits are bounds. One of them for each
row is basic, and each other sits at the bound that its reduced cost favours.

    repeat:  the basic unknown that is furthest outside its bounds leaves the basis
             move the prices until enough others have changed sides to bring it back
             the last of those enters; if all are not enough, the row proves the region empty

So the pivots number about as many as the rows, however many entries x has. An infinite bound is
stood in for by a far one. At the end the prices are found anew from the costs, and whatever they
leave unproven is reported as an error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfw._base.status import Status, flag
from jaxfw._kernels import matrices, select, tree
from jaxfw._kernels.ramps import Ramps, crossing
from jaxfw._kernels.tree import matmul
from jaxfw.lmo.linear.few_rows.region import (
    CutBox,
    cancellation,
    clean_product,
    power_of_two,
    unless_cancelled,
)

_PIVOTS_A_ROW, _FIXED_PIVOTS = 50, 100  # over ten times what is usual
_MAX_PRICINGS = 5  # a second is needed for a ray that costs nothing, and a third seldom
_ULPS = 4  # of its terms, by which a value or a reduced cost may be off


class Vertex(NamedTuple):
    point: Array
    status: Array
    error: Array
    """How far its cost may lie above the minimum."""
    prices: Array
    """The multiplier of each row and variable."""


class _Basis(NamedTuple):
    members: Array
    inverse: Array
    values: Array
    """Of all unknowns."""
    reduced: Array
    slack: Array
    """The violation, relative to its terms, that is put down to rounding."""
    pivots: Array
    status: Array

    @property
    def mask(self) -> Array:
        return jnp.zeros_like(self.values, bool).at[self.members].set(True)


class _Program(NamedTuple):
    columns: Array
    costs: Array
    low: Array
    high: Array
    leeway: Array
    nudges: Array
    """Ties would let the pivots cycle, so these stand in for reduced costs of zero."""

    @property
    def far(self) -> float:
        return 2.0 ** (jnp.finfo(self.costs.dtype).maxexp // 2)

    def boxed(self, bound: Array) -> Array:
        return jnp.where(jnp.isinf(bound), jnp.sign(bound) * self.far, bound)

    def is_far(self, basis: _Basis) -> Array:
        values = basis.values
        return ~basis.mask & (values != self.low) & (values != self.high) & (values != 0)


class _Pricing(NamedTuple):
    basis: _Basis
    again: Array
    done: Array


class _Outcome(NamedTuple):
    basis: _Basis
    error: Array
    unbounded: Array


def least(box: CutBox, costs: Array, reach: Array | None = None) -> Vertex:
    """The point has the derivatives of its basis, and is NaN unless the status is `RUNNING`.

    If the costs have no minimum, a `reach` stands in for the infinite bounds on x.
    """
    m, unit = len(box.A), power_of_two(jnp.abs(lax.stop_gradient(costs)).max())
    columns = jnp.concatenate([-jnp.eye(m, dtype=costs.dtype), box.A], 1)
    costs = jnp.pad(costs / unit, (m, 0))
    nudges = tree.epsilon(costs) ** 3 * (2 + matrices.noise(costs.shape, 0, costs.dtype))
    program = _Program(columns, costs, box.low, box.high, box.leeway, nudges)
    fixed, reach = lax.stop_gradient((program, reach))
    basis, error, _ = _solve(fixed) if reach is None else _solve_within(fixed, reach)
    failed = basis.status != Status.RUNNING.value
    prices = unit * basis.reduced / jnp.pad(box.units, (0, len(costs) - m), constant_values=1)
    point, prices = (
        jnp.where(failed, jnp.nan, v) for v in (_following(program, basis)[m:], prices)
    )
    return Vertex(point, basis.status, jnp.where(failed, 0, unit * error), prices)


@jax.jit
def _solve_within(program: _Program, reach: Array) -> _Outcome:
    """In the whole region; if unbounded, in the box of that size; if empty, in one large enough."""
    whole, cut, anywhere, wider, done = map(jnp.int32, range(5))
    is_entry = jnp.arange(len(program.costs), dtype=jnp.int32) >= len(program.columns)
    limits = jnp.stack([program.low, program.high])

    def attempt(last: tuple[_Outcome, Array]) -> tuple[_Outcome, Array]:
        before, stage = last
        found = jnp.where(is_entry, jnp.abs(before.basis.values), 0).max()
        size = jnp.where(stage == cut, reach, jnp.where(stage == wider, 2 * found, jnp.inf))
        low, high = jnp.where(is_entry[None] & jnp.isinf(limits), jnp.sign(limits) * size, limits)
        costs = jnp.where(stage == anywhere, 0, program.costs)
        outcome = _solve(program._replace(costs=costs, low=low, high=high))
        goes_on = (stage == whole) & outcome.unbounded
        goes_on |= (stage == cut) & (outcome.basis.status == Status.INFEASIBLE.value)
        goes_on |= (stage == anywhere) & (outcome.basis.status == Status.RUNNING.value)
        return outcome, jnp.where(goes_on, stage + 1, done)

    blank = tree.zeros_like(jax.eval_shape(_solve, program))
    return lax.while_loop(lambda last: last[1] < done, attempt, (blank, whole))[0]


@jax.jit
def _solve(program: _Program) -> _Outcome:
    m, (_, costs, low, high, *_) = len(program.columns), program

    def pricing(last: _Pricing) -> _Pricing:
        basis = _priced(program, _made_feasible(program, _placed(program, last)))
        idle = program.is_far(basis) & (basis.reduced == 0)
        again = jnp.any(idle | (_regret(program, basis) > 0)) & (last.done < _MAX_PRICINGS)
        return _Pricing(basis, again & (basis.status == Status.RUNNING.value), last.done + 1)

    empty = jnp.any((low > high) | (low == jnp.inf) | (high == -jnp.inf))
    known = tree.all_finite((costs, program.columns)) & ~jnp.any(jnp.isnan(low) | jnp.isnan(high))
    status = flag(flag(Status.RUNNING, ~known, Status.ORACLE_FAILED), empty, Status.INFEASIBLE)
    values = program.boxed(jnp.where((low == -jnp.inf) & (high < jnp.inf), high, low))
    slack, zero = jnp.array(_ULPS * tree.epsilon(costs), costs.dtype), jnp.int32(0)
    members = jnp.arange(m, dtype=jnp.int32)
    basis = _Basis(members, program.columns[:, :m], values, costs, slack, zero, status)
    first = _Pricing(basis, status == Status.RUNNING.value, zero)
    basis = lax.while_loop(lambda last: last.again, pricing, first).basis

    unbounded = program.is_far(basis).any() & (basis.status == Status.RUNNING.value)
    error = _regret(program, basis).sum()
    status = flag(basis.status, unbounded | ~(error < jnp.inf), Status.ORACLE_FAILED)
    return _Outcome(
        basis._replace(values=_polished(program, basis), status=status), error, unbounded
    )


def _placed(program: _Program, last: _Pricing) -> _Basis:
    """Each unknown at the bound that its reduced cost favours.

    One that costs nothing starts far out even so, which makes it basic if the region has vertices.
    """
    basis, low, high = last.basis, program.low, program.high
    near = jnp.where(low > -jnp.inf, low, jnp.where(high < jnp.inf, high, 0))
    idle = jnp.where(program.is_far(basis) & (last.done > 0), near, basis.values)
    favoured = program.boxed(jnp.where(basis.reduced > 0, low, high))
    return basis._replace(values=jnp.where(basis.reduced == 0, idle, favoured))


class _Violation(NamedTuple):
    """Of each basic unknown."""

    size: Array
    terms: Array
    bound: Array


def _made_feasible(program: _Program, basis: _Basis) -> _Basis:
    most = _PIVOTS_A_ROW * len(program.columns) + _FIXED_PIVOTS

    def advance(last: tuple[_Basis, Array]) -> tuple[_Basis, Array]:
        basis, violation = _evaluated(program, last[0])
        broken = ~jnp.all(jnp.abs(violation.size) <= basis.slack * violation.terms)
        basis = lax.cond(broken, lambda: _pivot(program, basis, violation), lambda: basis)
        status = flag(basis.status, basis.pivots > most, Status.ORACLE_FAILED)
        return basis._replace(status=status), broken & (status == Status.RUNNING.value)

    return lax.while_loop(lambda last: last[1], advance, (basis, jnp.array(True)))[0]


def _evaluated(program: _Program, basis: _Basis) -> tuple[_Basis, _Violation]:
    """With the values of the basic unknowns."""
    members, inverse, square = basis.members, basis.inverse, program.columns[:, basis.members]
    others = basis.values.at[members].set(0)
    load, terms = matmul(program.columns, others), matmul(jnp.abs(program.columns), jnp.abs(others))
    values = -matmul(inverse, load)
    values -= matmul(inverse, load + matmul(square, values))
    bound = jnp.clip(values, program.low[members], program.high[members])
    terms = matmul(jnp.abs(inverse), terms + matmul(jnp.abs(square), jnp.abs(values)))
    violation = _Violation(values - bound, terms + jnp.abs(bound), bound)
    return basis._replace(values=basis.values.at[members].set(values)), violation


def _pivot(program: _Program, basis: _Basis, violation: _Violation) -> _Basis:
    (columns, _, low, high, leeway, nudges), values = program, basis.values
    beyond = jnp.abs(violation.size) - basis.slack * violation.terms
    r = select.argmax(beyond / jnp.sqrt(jnp.sum(basis.inverse**2, 1)))
    # By how much the leaving unknown comes back as each other one rises.
    rates = jnp.sign(violation.size[r]) * clean_product(basis.inverse[r], columns)
    target = jnp.where(rates > 0, high, low)
    helps = ~basis.mask & (rates != 0) & (values != program.boxed(target))

    margin = jnp.maximum(jnp.sign(rates) * basis.reduced, nudges)
    ratios = jnp.where(helps, tree.divide(margin, jnp.abs(rates)), jnp.inf)
    gains, zero = jnp.where(helps, jnp.abs(rates * (target - values)), 0), jnp.zeros_like(beyond[r])
    jumps = Ramps(ratios, ratios, jnp.zeros_like(gains), gains)
    step = crossing(jumps, beyond[r], zero, zero + jnp.inf, zero)
    q = select.argmax(jnp.where(ratios == step, jnp.abs(rates), -1))

    reduced = jnp.where(helps, jnp.sign(rates) * margin, basis.reduced) - step * rates
    is_tie = jnp.abs(reduced) <= _ULPS * tree.epsilon(values) * jnp.abs(step * rates)
    members = basis.members.at[r].set(q)
    after = basis._replace(
        members=members,
        inverse=_exchanged(basis.inverse, r, columns[:, q], columns[:, members]),
        values=jnp.where(ratios < step, target, values)
        .at[basis.members[r]]
        .set(violation.bound[r]),
        reduced=jnp.where(is_tie, 0, reduced),
    )
    # Rounding in the data can make consistent rows disagree by a little more.
    is_empty = jnp.abs(violation.size[r]) > leeway * violation.terms[r]
    slack = 2 * jnp.abs(violation.size[r]) / violation.terms[r]
    blocked = basis._replace(slack=slack, status=flag(basis.status, is_empty, Status.INFEASIBLE))
    return tree.where(step < jnp.inf, after, blocked)._replace(pivots=basis.pivots + 1)


def _exchanged(inverse: Array, r: Array, column: Array, square: Array) -> Array:
    """The inverse of `square`, whose column r is new. A step of Newton's keeps it from drifting."""
    image = matmul(inverse, column)
    row = tree.divide(inverse[r], image[r])
    change = clean_product(inverse, column)[:, None] * row[None]
    rough = unless_cancelled(inverse - change, jnp.abs(change)).at[r].set(row)
    fine = rough + matmul(jnp.eye(len(row), dtype=row.dtype) - matmul(rough, square), rough)
    # What that step takes away, or puts in place of a zero, is noise.
    return jnp.where(jnp.abs(fine - rough) < jnp.abs(fine), fine, 0)


def _priced(program: _Program, basis: _Basis) -> _Basis:
    """With the reduced costs that the costs themselves give; 0 where their sign is rounding."""
    reduced, columns = program.costs, program.columns
    for _ in range(2):
        reduced -= matmul(matmul(reduced[basis.members], basis.inverse), columns)
    sizes = jnp.abs(program.costs)
    terms = sizes + matmul(matmul(sizes[basis.members], jnp.abs(basis.inverse)), jnp.abs(columns))
    is_open = jnp.isinf(jnp.where(reduced > 0, program.low, program.high))
    noise = jnp.where(is_open, cancellation(terms) * terms, _ULPS * tree.epsilon(terms) * terms)
    return basis._replace(reduced=jnp.where(basis.mask | (jnp.abs(reduced) <= noise), 0, reduced))


def _regret(program: _Program, basis: _Basis) -> Array:
    """What each unknown could gain at the other bound. By duality, the sum bounds the error."""
    favoured = program.boxed(jnp.where(basis.reduced > 0, program.low, program.high))
    return jnp.abs(basis.reduced * (basis.values - favoured))


def _polished(program: _Program, basis: _Basis) -> Array:
    """The values within their bounds, and on them or on zero where only rounding is between.

    Rows that disagree by rounding share it by their terms, or a small one might bear it all.
    """
    members, inverse, values = basis.members, basis.inverse, basis.values[basis.members]
    low, high = program.low[members], program.high[members]
    terms = matmul(jnp.abs(program.columns), jnp.abs(basis.values))
    spread = matmul(jnp.abs(inverse), terms)
    shares = matmul(tree.divide(values - jnp.clip(values, low, high), spread), jnp.sign(inverse))
    values -= matmul(inverse, terms * jnp.clip(shares, -basis.slack, basis.slack))
    for mark in (0, low, high):
        values = jnp.where(jnp.abs(values - mark) <= tree.epsilon(values) * spread, mark, values)
    return basis.values.at[members].set(jnp.clip(values, low, high))


@jax.custom_jvp
def _following(program: _Program, basis: _Basis) -> Array:
    """The values, with the derivative that keeps the basis."""
    return basis.values


@_following.defjvp
def _following_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (program, basis), change = primals, tangents[0]
    values, is_held = _following(program, basis), ~basis.mask
    at_low, at_high = (is_held & (basis.values == side) for side in (program.low, program.high))
    at_low &= ~at_high | (basis.reduced > 0)
    moves = jnp.where(at_low, change.low, jnp.where(at_high, change.high, 0))
    load = matmul(program.columns, moves) + matmul(change.columns, values)
    return values, moves.at[basis.members].add(
        -jnp.linalg.solve(program.columns[:, basis.members], load)
    )
