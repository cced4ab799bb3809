"""From a stored state, of any release, to today's `State`.

A state whose every array has its place in today's is taken as it is. From any other, the loop
begins again at its x and its active set, and the counters and the history carry over.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfw._base import checks
from jaxfw._base.programs import jit
from jaxfw._base.pytree import replace
from jaxfw._base.status import Status
from jaxfw._core.active_set import ActiveSet
from jaxfw._core.history import History
from jaxfw._core.state import State
from jaxfw._core.warm_start import Seed, encoding_of
from jaxfw._kernels import tree
from jaxfw._kernels.tree import Tree
from jaxfw._solve.loop import Loop
from jaxfw._solve.stored.layouts import Record, holds_stand_ins
from jaxfw.lmo.abilities import has_dear_search
from jaxfw.lmo.composed.product import Product
from jaxfw.methods.corrective.method import FullyCorrective

_CARRIED_OVER = ("steps", "step_size", "step_kind", "oracle_calls", "gradient_calls")
_PAUSES = (Status.MAX_STEPS, Status.STOPPED, Status.TIMEOUT)
_REMEDY = (
    "Build the Solver with the oracle and the method that wrote it, or start anew from its x, "
    'as solver.init(saved["x"]).'
)
_begin = jit(Loop.begin)


class _MisfitError(ValueError):
    """A stored tree does not have the arrays that are needed."""


def restore(loop: Loop, saved: Any, like: Tree) -> State:
    """Today's state for what orbax restores without a target, or for a `State` of any release."""
    if any(_child(saved, name) is None for name in ("x", *_CARRIED_OVER)):
        found = f"the keys {list(saved)}" if isinstance(saved, Mapping) else type(saved).__name__
        raise TypeError(
            "restore takes one State, as orbax restores it without a target: a dict with the keys "
            f"x, steps and others. Got {found}."
        )
    if np.ndim(_child(saved, "steps")) > 0:
        raise ValueError("The saved state is a batch. Use jax.vmap(solver.restore)(saved).")
    lmo, loop = loop.problem.lmo, _as_it_ran(loop, _child(saved, "active_set"))
    x = _variable(_child(saved, "x"), like, lmo)
    try:
        blank = jax.eval_shape(lambda x: _begin(replace(loop, history_length=0), Seed(x, True)), x)
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"The saved x has {checks.describe(x)}, which does not fit this solver: {error}\n"
            "A checkpoint turns containers into dicts and lists. If x had others, pass "
            "restore(saved, like=x0)."
        ) from error
    active = _active_set(_child(saved, "active_set"), blank.active_set, loop)
    if active is not None:
        point, vertex = active.combine(lmo, active.weights), active.vertex(lmo, jnp.int32(0))
        _require_near(point, x, vertex, "its active set")
    if (history := _child(saved, "history")) is not None:
        history = _history(history, blank)
    try:
        state = _filled(blank.replace(history=history), saved)
    except _MisfitError:
        state = _begun_again(loop, saved, x, active).replace(history=history)
    if history is None and loop.history_length:
        state = state.replace(history=History.empty(state, loop.history_length))
    return state


def _as_it_ran(loop: Loop, active: Any) -> Loop:
    """Before a `Polytope` could project, the default method kept an active set. It may go on so."""
    is_default = type(loop.method) is FullyCorrective and loop.method.capacity is None
    if active is None or not is_default or not has_dear_search(loop.problem.lmo):
        return loop
    return replace(loop, method=FullyCorrective(len(_child(active, "weights")) - 1))


def is_from_another_release(state: State, lmo: Any) -> bool:
    """Whether a state has private classes, or atoms in a form, that are not today's."""
    return (
        holds_stand_ins(jax.tree.structure(state))
        or _has_old_atoms(state.active_set)
        or _has_edge_bytes(state.atom, lmo, state.x)
    )


def with_todays_atoms(active: Any, lmo: Any) -> Any:
    """The active set of a warm start, which may be such a state's."""
    if active is None or not (
        _has_old_atoms(active) or _has_edge_bytes(active.atoms, lmo, active.anchor)
    ):
        return active
    atom = _todays_atom(lmo, active.anchor)
    try:
        atoms = _atoms(_stacked(atom, active.capacity), active.atoms, lmo, active.anchor)
    except _MisfitError:
        return active  # as with the atoms of any other kind of oracle
    return replace(active, atoms=atoms, encoding=encoding_of(lmo))


def _todays_atom(lmo: Any, x: Tree) -> Tree:
    """Its shapes. An oracle may define `search` alone."""
    return jax.eval_shape(lambda x: lmo.search(x, lmo.init_memory(x), x, tree.vdot(x, x)).atom, x)


def _is_bytes_for(model: Any, leaf: Any) -> bool:
    """The first release gave a graph's atom a byte for each edge, where it now lists indices."""
    return getattr(leaf, "dtype", None) == np.int8 and model.dtype == np.int32


def _has_edge_bytes(atoms: Tree, lmo: Any, x: Tree) -> bool:
    leaves = jax.tree.leaves(atoms)
    if not any(leaf.dtype == np.int8 for leaf in leaves):
        return False
    x = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)  # unsharded
    jax.eval_shape(lmo.validate, x)
    return any(map(_is_bytes_for, jax.tree.leaves(_todays_atom(lmo, x)), leaves))


def _atoms(template: Tree, saved: Any, lmo: Any, like: Tree) -> Tree:
    """Stacked atoms in today's form. An oracle can still expand those of an earlier one."""

    def as_stored(path: tuple, model: Any) -> Any:
        return leaf if _is_bytes_for(model, leaf := _at(saved, path)) else model

    stored = jax.tree.map_with_path(as_stored, template)
    atoms = _filled(stored, saved)
    if not any(map(_is_bytes_for, jax.tree.leaves(template), jax.tree.leaves(stored))):
        return atoms
    return jax.lax.map(lambda atom: lmo.compress(lmo.expand(atom, like)), atoms)


def _has_old_atoms(active: ActiveSet | None) -> bool:
    return active is not None and (
        isinstance(active.encoding, Record) or holds_stand_ins(jax.tree.structure(active.atoms))
    )


def _begun_again(loop: Loop, saved: Any, x: Tree, active: ActiveSet | None) -> State:
    """The first audit is still due, so a verdict of another release is not taken on trust."""
    state = _begin(replace(loop, history_length=0), Seed(x, True, active))
    _require_near(state.x, x, loop.problem.vertex(state), "this solver's region")
    if active is not None and active.capacity == state.active_set.capacity:  # type: ignore[union-attr]
        # Unless the method has rearranged the set, the vertices without weight stay in store.
        same = jnp.array_equal(active.weights, state.active_set.weights)  # type: ignore[union-attr]
        state = state.replace(active_set=tree.where(same, active, state.active_set))
    kept = {name: _filled(getattr(state, name), _child(saved, name)) for name in _CARRIED_OVER}
    status = _filled(state.status, _child(saved, "status"))
    paused = jnp.isin(status, jnp.array(_PAUSES)) & (state.status == Status.RUNNING.value)
    return state.replace(**kept, status=jnp.where(paused, status, state.status))


def _variable(saved: Any, like: Tree, lmo: Any) -> Tree:
    if like is not None:
        try:
            saved = _filled(like, saved, exact_dtypes=False)
        except _MisfitError as error:
            raise ValueError(f"The saved x differs from `like`: {error}.") from None
    elif isinstance(lmo, Product):
        saved = _in_containers_of(lmo, saved)
    for leaf in jax.tree.leaves(saved):
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            raise ValueError(
                f"The saved x is in {leaf.dtype}, which JAX would round. Call "
                'jax.config.update("jax_enable_x64", True) first.'
            )
    return jax.tree.map(jnp.asarray, saved)


def _in_containers_of(lmo: Any, saved: Any) -> Tree:
    """A product's oracles sit in the same containers as the blocks of its variable."""
    if not isinstance(lmo, Product):
        return saved
    paths = jax.tree.leaves_with_path(lmo.join(list(range(len(lmo.parts)))))
    blocks = [_at(saved, path) for path, _ in paths]
    if any(block is None for block in blocks):
        return saved
    return lmo.join(list(map(_in_containers_of, lmo.parts, blocks)))


def _active_set(saved: Any, blank: ActiveSet | None, loop: Loop) -> ActiveSet | None:
    if (saved is None) != (blank is None):
        has, keeps = ("no", "one") if saved is None else ("an", "none")
        raise ValueError(
            f"The saved state has {has} active set, but {type(loop.method).__name__} keeps {keeps} "
            f"here. {_REMEDY}"
        )
    if blank is None:
        return None
    lmo, slots = loop.problem.lmo, len(_child(saved, "weights"))
    atom = jax.eval_shape(lambda atoms: tree.take(atoms, 0), blank.atoms)
    weights = jax.ShapeDtypeStruct((slots,), blank.weights.dtype)
    try:
        rest = replace(blank, weights=weights, atoms=None)
        rest = _filled(
            rest, {name: _child(saved, name) for name in ("weights", "anchor", "cursor")}
        )
        stack = _stacked(atom, slots - 1)
        return replace(rest, atoms=_atoms(stack, _child(saved, "atoms"), lmo, rest.anchor))
    except _MisfitError as error:
        raise ValueError(f"The saved active set is another oracle's: {error}. {_REMEDY}") from None


def _history(saved: Any, blank: State) -> History:
    """It keeps its length. A column that it lacks stays empty."""
    length = len(_child(saved, "steps"))
    columns = History.empty(jax.tree.map(jnp.zeros_like, blank), length)
    kept = {name: _child(saved, name) for name in vars(columns)}
    return replace(
        columns,
        **{
            name: _filled(getattr(columns, name), column, exact_dtypes=False)
            for name, column in kept.items()
            if column is not None
        },
    )


def _require_near(point: Tree, x: Tree, vertex: Tree, what: str) -> None:
    distance = tree.max_abs(tree.sub(point, x))
    # Far above the drift of rounding, and far below the distance to another problem's point.
    limit = tree.epsilon(x) ** (1 / 3) * tree.max_abs([x, vertex])
    if not checks.is_traced(distance) and distance > limit:
        raise ValueError(f"The saved x is {distance:.2g} away from {what}. {_REMEDY}")


def _stacked(atom: Tree, count: int) -> Tree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype), atom)


def _filled(template: Tree, saved: Any, exact_dtypes: bool = True) -> Any:
    """The template's containers around the saved arrays, which are found by their names."""

    def fetch(path: tuple, model: Any) -> Any:
        leaf, place = _at(saved, path), jax.tree_util.keystr(path) or "it"
        if not hasattr(leaf, "shape"):
            raise _MisfitError(f"{place} is missing")
        if leaf.shape != np.shape(model):
            raise _MisfitError(f"{place} has the shape {leaf.shape}, not {np.shape(model)}")
        if exact_dtypes and leaf.dtype != model.dtype:
            raise _MisfitError(f"{place} is in {leaf.dtype}, not {model.dtype}")
        return (
            leaf if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype else jnp.asarray(leaf)
        )

    filled = jax.tree.map_with_path(fetch, template)
    if (have := len(jax.tree.leaves(saved))) != (need := len(jax.tree.leaves(filled))):
        raise _MisfitError(f"it has {have} arrays, not {need}")
    return filled


def _at(saved: Any, path: tuple) -> Any:
    for entry in path:
        saved = _child(saved, jax.tree_util.keystr((entry,), simple=True))
    return saved


def _child(node: Any, key: str) -> Any:
    """The child under a key, be the node a dict, a list or a class; None if there is none."""
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    names = {jax.tree_util.keystr(path, simple=True): child for path, child in children}
    return names.get(key)
