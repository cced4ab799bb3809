"""The border between a caller's sharded types and the solver's plain ones.

JAX writes two things about devices into the type of an array: the explicit axes that split it and,
under `shard_map`, the manual axes that it varies over. Gathers and loops then ask for annotations
that no oracle, step rule or method should have to give. So a solve sheds both on the way in, which
leaves the layout to the compiler, and puts them back on the way out. The user's own functions still
see the user's types. Nothing here moves any data.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxfw._base.checks import is_traced
from jaxfw._base.pytree import Packed, pytree, replace
from jaxfw._core.objective import HostObjective, Objective
from jaxfw._core.quadratic import Quadratic
from jaxfw._kernels.tree import Tree
from jaxfw._solve.derivatives.closures import Closure
from jaxfw._solve.loop import Loop


class View(NamedTuple):
    """A `function(x, *args)` that reads the user's objective in another way than as a whole.

    A method that needs these, for one term or one batch, lists them in `views(objective)`.
    """

    function: Callable[..., Tree]
    args: tuple = ()
    """Examples, for their types."""


def views_of(method: Any, objective: Objective) -> list[Callable[..., Tree]]:
    """The functions of the method's views, to call within a solve."""
    if isinstance(objective, _Shielded):
        return list(objective.views)
    return [view.function for view in method.views(objective)]


@pytree
class _Shielded(Objective):
    views: tuple[Closure, ...] = ()


def in_plain_types(function: Callable[..., Tree], loop: Loop, start: Any, *rest: Any) -> Tree:
    """`function(loop, start, *rest)`, where `start.x` is the variable."""
    mesh = _explicit_mesh(Packed.of((loop, start)).numbers)
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)
    if mesh is None and not is_manual:
        return function(loop, start, *rest)

    border = _Border(mesh, _batch_axes(loop, start) if is_manual else frozenset(), start.x)
    loop, *inputs = border.varying(Packed.of((loop, start, *rest))).unpack()
    problem = replace(loop.problem, objective=border.shield(loop.problem.objective, loop.method))
    plain = border.shed(Packed.of((replace(loop, problem=problem), *inputs)))
    with border.inside():
        result = function(*plain.unpack())
    return jax.tree.map(
        lambda leaf: border.restore(leaf, border.spec_for(leaf), _axes(leaf) | border.batch_axes),
        result,
    )


def is_on_one_device(arguments: Any) -> bool:
    """Whether there is no mesh, and no array is spread over devices."""
    arrays = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array))
    return jax.sharding.get_abstract_mesh().empty and (
        jax.device_count() == 1
        or all(is_traced(a) or len(a.sharding.device_set) == 1 for a in arrays)
    )


def on_automatic_axes(function: Callable[..., Tree], x: Tree, *args: Any) -> Tree:
    """`function(*args)`, for work before or after a solve whose variable is like x."""
    packed = Packed.of(args)
    if (mesh := _explicit_mesh(packed.numbers)) is None:
        return function(*args)
    border = _Border(mesh, frozenset(), x)
    with border.inside():
        result = function(*jax.tree.map(lambda a: jax.reshard(a, PartitionSpec()), packed).unpack())
    return jax.tree.map(lambda a: border.restore(a, border.spec_for(a), _axes(a)), result)


@dataclasses.dataclass(frozen=True)
class _Border:
    mesh: AbstractMesh | None
    """The mesh, if explicit axes split any input."""
    batch_axes: frozenset
    """The manual axes along which each device has a problem of its own."""
    x: Tree

    def inside(self) -> contextlib.AbstractContextManager:
        if self.mesh is None:
            return contextlib.nullcontext()
        automatic = dict.fromkeys(self.mesh.explicit_axes, AxisType.Auto)
        return jax.sharding.use_abstract_mesh(self.mesh.update_axis_types(automatic))

    def outside(self) -> contextlib.AbstractContextManager:
        if self.mesh is None:
            return contextlib.nullcontext()
        return jax.sharding.use_abstract_mesh(self.mesh)

    def varying(self, tree: Tree) -> Tree:
        """The same numbers, as one copy for each problem. Their cotangents add up."""
        return jax.tree.map(
            lambda leaf: lax.pcast(leaf, tuple(self.batch_axes - _axes(leaf)), to="varying"), tree
        )

    def shed(self, tree: Tree) -> Tree:
        def of_leaf(leaf: Array) -> Array:
            if self.mesh is not None:
                leaf = jax.reshard(leaf, PartitionSpec())
            return _retyped(leaf, _axes(leaf) - self.batch_axes)

        with self.inside():
            return jax.tree.map(of_leaf, tree)

    def restore(self, leaf: Array, spec: PartitionSpec, axes: frozenset) -> Array:
        leaf = _retyped(leaf, axes)
        if self.mesh is None:
            return leaf
        with self.outside():
            return jax.reshard(leaf, NamedSharding(self.mesh, spec))

    def spec_for(self, result: Array) -> PartitionSpec:
        """What is shaped like a leaf of x, or like a stack of them, is split like it."""
        for leaf in jax.tree.leaves(self.x):
            stacked = result.ndim - leaf.ndim
            if stacked >= 0 and result.shape[stacked:] == leaf.shape and any(_spec(leaf)):
                return PartitionSpec(*[None] * stacked, *_spec(leaf))
        return PartitionSpec()

    def shield(self, objective: Objective, method: Any) -> Objective:
        """The objective in plain types, with all that its functions read among its numbers."""
        if isinstance(objective.fun, Quadratic | HostObjective):
            return objective
        grad, args = objective.grad, objective.args
        views = method.views(objective) if hasattr(method, "views") else ()
        return _Shielded(
            self._shielded(objective.value),
            grad=grad and self._shielded(lambda x: grad(x, *args)),
            domain=objective.domain and self._shielded(objective.in_domain),
            views=tuple(self._shielded(view.function, *view.args) for view in views),
        )

    def _shielded(self, function: Callable[..., Tree], *args: Any) -> Closure:
        with self.outside():
            inputs = self.varying((self.x, *args))
            closure = Closure([], lambda _, *inputs: function(*inputs)).hoisted(*inputs)
        code, types = closure.code, jax.tree.map(jax.typeof, (closure.numbers, inputs))

        def as_before(leaf: Array, old: Any) -> Array:
            return self.restore(leaf, old.sharding.spec, old.manual_axis_type.varying)

        def plain(numbers: list, *inputs: Tree) -> Tree:
            numbers, inputs = jax.tree.map(as_before, (numbers, inputs), types)
            with self.outside():
                result = code(numbers, *inputs)
            return self.shed(self.varying(result))

        # Without the checkpoint, what a derivative saves for later would keep the user's types.
        numbers = [_retyped(number, frozenset()) for number in closure.numbers]
        return Closure(numbers, jax.checkpoint(plain, prevent_cse=False))


def _explicit_mesh(numbers: list) -> AbstractMesh | None:
    return next((jax.typeof(leaf).sharding.mesh for leaf in numbers if any(_spec(leaf))), None)


def _batch_axes(loop: Loop, start: Any) -> frozenset:
    """Data may vary over further axes, if the objective sums over them with `psum`."""
    value = jax.make_jaxpr(loop.problem.objective.value)(start.x).out_avals[0]
    others = Packed.of((replace(loop, problem=replace(loop.problem, objective=None)), start))
    return value.manual_axis_type.varying.union(*map(_axes, others.numbers))


def _spec(leaf: Any) -> tuple:
    return tuple(jax.typeof(leaf).sharding.spec)


def _axes(leaf: Any) -> frozenset:
    return jax.typeof(leaf).manual_axis_type.varying


def _retyped(leaf: Array, axes: frozenset) -> Array:
    """Unlike `pcast`, this can also drop axes, and its transpose is no sum over devices."""
    return leaf if axes == _axes(leaf) else _retype.bind(leaf, axes=axes)


def _retyped_aval(aval: Any, *, axes: frozenset) -> Any:
    # A constant has no mesh yet.
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(
        sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes)
    )


_retype = Primitive("retype")
_retype.def_abstract_eval(_retyped_aval)
mlir.register_lowering(_retype, lambda _, leaf, *, axes: [leaf])
ad.deflinear2(_retype, lambda ct, leaf, *, axes: [_retyped(ct, leaf.aval.manual_axis_type.varying)])
batching.defvectorized(_retype)
