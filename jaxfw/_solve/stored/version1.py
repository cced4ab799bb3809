"""Version 1, of release 0.1.0: nodes are named by their modules, and static fields are pickled.

A pickle is never run. It is traced with inert placeholders, and the trace is translated into the
data of version 2, whose reader decides what may be built.
"""

import io
import pickle
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxfw._solve.stored import plain
from jaxfw._solve.stored.layouts import Layout
from jaxfw._solve.stored.version1_nodes import NODES

# The codes for the nodes of a pickled `PyTreeDef`. Higher ones carry their class.
_LEAF, _BUILT_IN = 0, {1: "NoneType", 2: "tuple", 4: "list", 5: "dict"}


def read_node(name: str, data: bytes, children: Any) -> Any:
    layout = _layout(name)
    if layout is None:
        raise ValueError(f"{name} is no node of release 0.1.0.")
    try:
        # A named tuple has no static fields, and JAX stored its field names.
        static = [] if data.startswith(b"[") else _as_plain(_Tracer(data).load())
    except Exception as error:
        raise ValueError(f"This export is refused: its {name} is damaged ({error}).") from error
    return plain.Reader(private_as_records=True).node(layout, static, children)


def _layout(name: str) -> Layout | None:
    if name not in NODES:
        return None
    role, *fields = NODES[name].split()
    role, _, path = role.partition(":")
    return Layout(
        path or name.rpartition(".")[2],
        role,
        tuple(field for field in fields if not field.endswith("*")),
        tuple(field[:-1] for field in fields if field.endswith("*")),
    )


class _Trace:
    """A subclass stands for a name in a pickle, and its instance for what would be made of it."""

    name: ClassVar[str]
    args: tuple
    pairs: list
    is_called = False
    state: Any = None

    def __new__(cls, *args: Any) -> "_Trace":
        trace = super().__new__(cls)
        trace.args, trace.pairs = args, []
        return trace

    def __init__(self, *args: Any) -> None:
        self.is_called = True

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.pairs.append((key, value))


class _Tracer(pickle.Unpickler):
    def __init__(self, data: bytes) -> None:
        super().__init__(io.BytesIO(data))

    def find_class(self, module: str, name: str) -> type:
        return type("Name", (_Trace,), {"name": f"{module}:{name}"})


def _as_plain(value: Any) -> Any:
    if isinstance(value, type) and issubclass(value, _Trace):
        return {"name": value.name}
    if isinstance(value, _Trace):
        return _made(value)
    if isinstance(value, tuple):
        return [_as_plain(item) for item in value]
    if isinstance(value, list):
        return {"list": _as_plain(tuple(value))}
    if isinstance(value, dict):
        return {"dict": _as_plain(tuple(value.items()))}
    if isinstance(value, set | frozenset):
        return {"object": [plain.name_of(type(value)), True, _as_plain((tuple(value),)), None, []]}
    return plain.write(value)


def _made(trace: _Trace) -> Any:
    module, _, name = trace.name.partition(":")
    if layout := _layout(f"{module}.{name}"):
        fields = trace.state or dict(zip(layout.children, trace.args, strict=True))
        return {"own": [layout, {key: _as_plain(held) for key, held in fields.items()}]}
    match module.partition(".")[0], name, trace.args:
        case "jaxlib", "PyTreeDef", _:
            return {"tree": _tree(trace.state[1])}
        case "numpy", "dtype", _:
            return plain.write(_dtype(trace))
        case "numpy", "scalar", (dtype, data):
            return plain.write_array(np.frombuffer(data, _dtype(dtype)).reshape(()), "scalar")
        case "numpy", "_reconstruct", _:
            return plain.write_array(_array(*trace.state[1:]), "numpy")
        case "numpy", "_frombuffer", (data, dtype, shape, order):
            return plain.write_array(_array(shape, dtype, order == "F", data), "numpy")
        case "jax", "_reconstruct_array", (_, _, state, _):
            return plain.write_array(_array(*state[1:]), "jax")
        case "builtins", "getattr", (owner, method):
            return {"method": [_as_plain(owner), str(method)]}
    parts = _as_plain((trace.args, trace.state, tuple(trace.pairs)))
    return {"object": [trace.name, trace.is_called, *parts]}


def _dtype(trace: _Trace) -> np.dtype:
    code = trace.args[0]
    if not isinstance(code, str):  # such as bfloat16, which NumPy knows by its class
        return jnp.dtype(code.name.partition(":")[2])
    return np.dtype(code).newbyteorder(trace.state[1])


def _array(shape: tuple, dtype: _Trace, by_columns: bool, data: bytes) -> np.ndarray:
    return np.frombuffer(data, _dtype(dtype)).reshape(shape, order="F" if by_columns else "C")


def _tree(nodes: list) -> list:
    """A pickled `PyTreeDef` lists each node after its children."""
    done: list[list] = []
    for kind, arity, static, cls, *_ in nodes:
        node: Any = None
        if kind in _BUILT_IN:
            node = [f"builtins:{_BUILT_IN[kind]}", _as_plain(static)]
        elif kind != _LEAF:
            cls, static = (static, None) if cls is None else (cls, static)  # a named tuple
            layout = _layout(cls.name.replace(":", "."))
            node = [layout, _as_plain(static or ())] if layout else [cls.name, _as_plain(static)]
        first = len(done) - arity
        done[first:] = [[node, done[first:]]]
    (root,) = done
    return root
