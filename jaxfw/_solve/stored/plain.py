"""Version 2: the static fields of jaxfw's nodes as JSON.

None, booleans, integers, strings and finite floats stand for themselves, and a list for a tuple.
Everything else is an object with one key, which names its kind:

    float   "inf", "-inf" or "nan"
    list    [item, …]
    dict    [[key, value], …]
    dtype   its name
    array   [dtype, shape, bytes in base64, "numpy", "scalar" or "jax"]
    own     [layout, {field: value}]: an instance of one of jaxfw's classes
    tree    [node, [child, …]]: the structure of a pytree. A node is null for a leaf,
            [layout, [static field, …]] for jaxfw's, and [type, auxiliary data] for another
    name    "module:name" of a class or a function
    method  [instance, name]
    object  [class, whether to call it, arguments, state, items]

Reading imports nothing but jaxfw and calls no function. A name must be jaxfw's, a plain container,
or one that the user has allowed.
"""

import base64
import collections
import copyreg
import dataclasses
import enum
import functools
import importlib
import math
from types import FunctionType, MethodType, NoneType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from jaxfw._solve.stored import layouts
from jaxfw._solve.stored.layouts import Layout

T = TypeVar("T")


def name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


_CONTAINERS = (
    *(NoneType, bool, int, float, complex, str, tuple, list, dict, set, frozenset, slice),
    *(collections.OrderedDict, functools.partial, Partial),
    type(Partial(functools.partial(int)).func),  # how a `Partial` holds a `partial`
)
_allowed: dict[str, Any] = {name_of(cls): cls for cls in _CONTAINERS}


def allow_in_exports(thing: T) -> T:
    """Let `jax.export.deserialize` use a class or a function of yours, and return it.

    An exported `Solution` holds its oracle and its method. Loading it builds jaxfw's own types, and
    those that you have allowed, and refuses any other. A class is recognised by its module and its
    name. A function is never called while a file loads.

    What an earlier release's function returns serves as a `Solution`, as `x0` and in `Solver.run`.
    Its private parts are frozen records, so a function of that release that *takes* a `State`
    accepts only the states from that release's functions: export `solver.init` along with
    `solver.step`.

    >>> @fw.allow_in_exports
    ... class Cube:
    ...     def argmin(self, direction):
    ...         return jnp.where(direction < 0, 1.0, 0.0)
    """
    if not callable(thing) or not hasattr(thing, "__qualname__"):
        raise TypeError(f"allow_in_exports takes a class or a function, got {thing!r}.")
    _allowed[name_of(thing)] = thing
    return thing


def write(value: Any) -> Any:
    """A value as JSON data."""
    cls: Any = type(value)
    if value is None or cls in (bool, int, str) or (cls is float and math.isfinite(value)):
        return value
    if cls is float:
        return {"float": repr(value)}
    if cls is tuple:
        return [write(item) for item in value]
    if cls is list:
        return {"list": write(tuple(value))}
    if cls is dict:
        return {"dict": write(tuple(value.items()))}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        kind = "numpy" if isinstance(value, np.ndarray) else "scalar"
        return write_array(np.asarray(value), "jax" if isinstance(value, jax.Array) else kind)
    if cls is PyTreeDef:
        return {"tree": _write_tree(value)}
    if cls is MethodType:
        return {"method": [write(value.__self__), value.__name__]}
    if isinstance(value, type) or (callable(value) and hasattr(value, "__qualname__")):
        return {"name": _write_name(value)}
    if cls in layouts.TODAYS_TYPES or layouts.is_stand_in(cls):
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return {"own": [layouts.layout_of(cls), {key: write(fields[key]) for key in fields}]}
    if cls in layouts.TODAYS_HELPERS and not isinstance(value, enum.Enum):
        layout = Layout(cls.__name__, "record", (), tuple(vars(value)))
        return {"own": [layout, {key: write(held) for key, held in vars(value).items()}]}
    return {"object": _write_object(value)}


def write_array(array: np.ndarray, kind: str) -> dict:
    if array.dtype.kind in "OSU":
        raise TypeError(f"it holds an array of {array.dtype}")
    data = array.astype(array.dtype.newbyteorder("=")).tobytes()
    return {"array": [array.dtype.name, array.shape, base64.b64encode(data).decode(), kind]}


def _write_name(thing: Any) -> str:
    if "<" in thing.__qualname__:
        raise TypeError(f"{thing.__qualname__} has no name that another process could find")
    if not thing.__module__.startswith("jaxfw."):
        allow_in_exports(thing)  # a process may read what it has written
    return name_of(thing)


def _write_tree(structure: Any) -> list:
    children = [_write_tree(child) for child in structure.children()]
    if (node := structure.node_data()) is None:
        return [None, children]
    cls, static = node
    if cls in layouts.TODAYS_TYPES or layouts.is_stand_in(cls):
        return [[layouts.layout_of(cls), write(() if issubclass(cls, tuple) else static)], children]
    return [[_write_name(cls), write(static)], children]


def _write_object(value: Any) -> list:
    recipe: Any = (*value.__reduce_ex__(4), None, None, None)
    maker, args, state, items, pairs = recipe[:5]
    is_called = maker is not copyreg.__newobj__  # type: ignore[attr-defined]
    cls, args = (maker, args) if is_called else (args[0], args[1:])
    if not isinstance(cls, type) or items is not None:
        raise TypeError(f"a {type(value).__name__} is not made from its class and its attributes")
    return [_write_name(cls), is_called, write(args), write(state), write(tuple(pairs or ()))]


@dataclasses.dataclass
class Reader:
    """Builds values from JSON data."""

    private_as_records: bool = False
    """For a file whose private classes are not today's, whatever they are called."""
    has_records: bool = False

    def node(self, layout: Any, static: Any, children: Any) -> Any:
        """One of jaxfw's nodes around these children."""
        layout = _as_layout(layout)
        values = (*children, *self.read(static))
        fields = dict(zip(layout.children + layout.static, values, strict=True))
        return layouts.build(self._class_for(layout), fields)

    def read(self, data: Any) -> Any:
        match data:
            case list() | tuple():
                return tuple(map(self.read, data))
            case {"float": text}:
                return float(text)
            case {"list": items}:
                return list(self.read(items))
            case {"dict": pairs}:
                return dict(self.read(pairs))
            case {"dtype": name}:
                return jnp.dtype(name)
            case {"array": [dtype, shape, text, kind]}:
                array = np.frombuffer(base64.b64decode(text), dtype).reshape(shape).copy()
                if kind == "jax":
                    return jnp.asarray(array)
                return array[()] if kind == "scalar" else array
            case {"own": [layout, fields]}:
                fields = {key: self.read(held) for key, held in fields.items()}
                return layouts.build(self._class_for(_as_layout(layout)), fields)
            case {"tree": tree}:
                return self._tree(*tree)
            case {"name": name}:
                return _find(name)
            case {"method": [owner, name]} if not name.startswith("_"):
                if isinstance(method := getattr(self.read(owner), name), MethodType):
                    return method
            case {"object": [name, is_called, *parts]}:
                return _instance(name, is_called, *self.read(parts))
            case None | bool() | int() | float() | str():
                return data
        raise ValueError(f"This export is damaged, or needs a newer jaxfw: {str(data)[:80]}")

    def _class_for(self, layout: Layout) -> type:
        # Today's context cannot unpack the records of another release.
        as_record = self.private_as_records or (layout.role == "context" and self.has_records)
        cls = layouts.class_for(layout, private_as_records=as_record)
        self.has_records |= layouts.is_stand_in(cls)
        return cls

    def _tree(self, node: Any, children: list) -> Any:
        parts = [self._tree(*child) for child in children]
        leaf: Any = jax.tree.structure(0)
        if node is None:
            return leaf
        if isinstance(node[0], str):
            data = _find(node[0]), self.read(node[1])
            return leaf.from_node_data_and_children(jax.tree_util.default_registry, data, parts)
        filled = [part.unflatten([0] * part.num_leaves) for part in parts]
        return jax.tree.structure(self.node(node[0], node[1], filled))


def _as_layout(data: Any) -> Layout:
    name, role, children, static = data
    return Layout(name, role, tuple(children), tuple(static))


def _find(name: str) -> Any:
    if name in _allowed:
        return _allowed[name]
    module, _, attribute = name.partition(":")
    if module.startswith("jaxfw."):
        try:
            thing = getattr(importlib.import_module(module), attribute)
        except (ImportError, AttributeError):
            thing = None
        if isinstance(thing, type | FunctionType) and thing.__module__.startswith("jaxfw."):
            return thing
    raise ValueError(
        f"This export names {module}.{attribute}, which is not one of jaxfw's types, so it is "
        f"refused. If it is yours, call fw.allow_in_exports({attribute}) before loading."
    )


def _instance(name: str, is_called: bool, args: tuple, state: Any, pairs: tuple) -> Any:
    cls: Any = _find(name)
    if not isinstance(cls, type) or (
        is_called and name not in _allowed and not issubclass(cls, enum.Enum)
    ):
        raise ValueError(f"This export asks to call {name.replace(':', '.')}, so it is refused.")
    instance: Any = cls(*args) if is_called else cls.__new__(cls, *args)
    if state is not None and hasattr(cls, "__setstate__"):
        instance.__setstate__(state)
    elif state is not None:
        attributes, slots = state if isinstance(state, tuple) else (state, None)
        for key, value in {**(attributes or {}), **(slots or {})}.items():
            object.__setattr__(instance, key, value)
    for key, value in pairs:
        instance[key] = value
    return instance
