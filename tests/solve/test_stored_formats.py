"""What an export may hold, and how it outlives changes to the classes in it."""

import dataclasses
import enum
import functools
import json
import pickle
import sys
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfw as fw
from jaxfw._base.pytree import Packed, pytree, static
from jaxfw._solve.stored import exports, layouts, plain, version1

CALLS = []


def spy(*args, **options):
    CALLS.append(args)


class Colour(enum.Enum):
    RED = 1


class Corner(NamedTuple):
    index: Any


class Mine:
    def method(self):
        return 7


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled:
    side: Any
    label: str = dataclasses.field(metadata={"static": True})


class Calls:
    """Pickles as a call."""

    def __init__(self, function):
        self.function = function

    def __reduce__(self):
        return self.function, ("argument",)


@pytest.fixture(autouse=True)
def _nothing_allowed_yet(monkeypatch):
    mine = [name for name in plain._allowed if name.startswith(__name__)]
    monkeypatch.setattr(
        plain, "_allowed", {k: v for k, v in plain._allowed.items() if k not in mine}
    )


def through_version_1(value):
    node = version1.read_node("jaxfw.lmo.simplices.Simplex", pickle.dumps((value,)), [1.0])
    return node.axis


def through_version_2(value):
    return plain.Reader().read(json.loads(json.dumps(plain.write(value), allow_nan=False)))


def serialized(tree):
    return jax.export.export(jax.jit(lambda tree: tree))(tree).serialize()


def reloaded(data, *leaves):
    return jax.export.deserialize(data).out_tree.unflatten(leaves)


@pytest.mark.parametrize("through", [through_version_1, through_version_2])
def test_an_allowed_object_comes_back_whole(through):
    for thing in (Mine, Colour, Corner, Scaled, spy):
        fw.allow_in_exports(thing)
    mine = Mine()
    mine.data = [1j, -np.inf, {"a": (None, True)}, {2}, slice(3), np.float32(2), np.dtype("i2")]
    mine.data += [Colour.RED, Corner(4), fw.Status.STALLED, Mine, spy, fw.lmo.Simplex(2.0, axis=1)]
    mine.data += [jax.tree.structure({"a": [Corner(0), None], "b": fw.lmo.Diamond(0.0, 1.0)})]
    mine.data += [jax.tree.structure(Scaled(1.0, "cube"))]
    mine.arrays = np.arange(6.0).reshape(2, 3).T, jnp.ones(2, jnp.bfloat16), np.zeros((0, 2), bool)
    mine.functions = jax.tree_util.Partial(functools.partial(spy, a=1), 2), Mine().method

    back = through(mine)
    assert (type(back), back.data) == (Mine, mine.data)
    for array, model in zip(back.arrays, mine.arrays, strict=True):
        assert type(array) is type(model)
        np.testing.assert_array_equal(array, model, strict=True)
    assert back.data[-1].unflatten([2]) == Scaled(2, "cube")
    assert (back.functions[0].args, back.functions[1](), CALLS) == ((2,), 7, [])


@pytest.mark.parametrize("value", [spy, Mine(), Calls(spy), Calls(print), [{"a": Calls(Mine)}]])
def test_a_pickle_that_names_anything_else_is_refused(value):
    with pytest.raises(ValueError, match=r"not one of jaxfw's types.*fw\.allow_in_exports"):
        through_version_1(value)
    assert CALLS == []


@pytest.mark.parametrize("function", [spy, fw.minimize, fw.Solver])
def test_a_pickle_calls_no_function_even_if_that_is_allowed(function):
    fw.allow_in_exports(spy)
    with pytest.raises(ValueError, match="asks to call"):
        through_version_1(Calls(function))
    assert CALLS == []


@pytest.mark.parametrize("data", [b"(cjaxfw.optim\nAny\nt.", b"\x80\x04junk"])
def test_a_name_that_jaxfw_only_imports_and_a_damaged_pickle_are_refused(data):
    with pytest.raises(ValueError, match="refused"):
        version1.read_node("jaxfw.lmo.simplices.Simplex", data, [1.0])


def test_a_new_export_needs_its_functions_allowed_and_names_no_module_of_jaxfw():
    data = serialized(Packed.of((fw.lmo.Custom(spy), fw.lmo.L1Ball(), fw.methods.Away(0.5))))
    assert b"lmo.L1Ball" in data
    assert b"jaxfw.lmo" not in data
    del plain._allowed[plain.name_of(spy)]
    with pytest.raises(ValueError, match=r"allow_in_exports\(spy\)"):
        jax.export.deserialize(data)


def private_class(name, fields, is_tuple):
    """As if a module of jaxfw defined it."""
    module = types.ModuleType("jaxfw.later")
    if is_tuple:
        cls = NamedTuple(name, [(field, Any) for field in fields])
    else:
        cls = pytree(type(name, (), {"__annotations__": dict.fromkeys(fields, Any)}))
    cls.__module__, module.cls = module.__name__, cls
    exports.register_module(module)
    return cls


@pytest.mark.parametrize("is_tuple", [False, True])
def test_an_export_outlives_a_private_class(is_tuple):
    old = private_class("Old", ["first", "second"], is_tuple)
    data = serialized(old(1.0, 2.0))
    assert reloaded(data, 3, 4) == old(3, 4)

    layouts.TODAYS_TYPES.remove(old)
    renamed = private_class("Renamed", ["first", "second"], is_tuple)
    assert type(reloaded(data, 3, 4)) is renamed

    layouts.TODAYS_TYPES.remove(renamed)
    record = reloaded(data, 3, 4)
    assert (record.first, record.second, jax.tree.leaves(record)) == (3, 4, [3, 4])
    with pytest.raises(AttributeError):
        record.first = 5


@pytest.mark.parametrize("default", [static(None), None, 0.5], ids=["static", "none", "number"])
def test_a_public_class_may_gain_a_field(default, monkeypatch):
    data = serialized((fw.lmo.Birkhoff(), Packed.of(fw.lmo.L2Ball(2.0)), fw.lmo.L2Ball(2.0)))

    @pytree
    class Later(fw.lmo.L2Ball):
        gained: Any = default

    monkeypatch.setitem(layouts.public_types(), "lmo.L2Ball", Later)
    _, context, ball = reloaded(data, 3.0, 4.0)
    for node, radius in ((context.unpack(), 3), (ball, 4)):
        assert isinstance(node, Later)
        assert (node.radius, node.gained) == (radius, Later().gained)


def test_an_export_from_a_later_release_says_so():
    with pytest.raises(ValueError, match="with colour, which needs a newer jaxfw"):
        plain.Reader().node(["lmo.Box", "public", ["lower", "upper", "colour"], []], [], [0, 1, 2])


def test_the_types_of_a_module_are_registered_when_it_is_imported(tmp_path, monkeypatch):
    source = "from typing import NamedTuple\nclass Late(NamedTuple):\n    late: float\n"
    (tmp_path / "late.py").write_text(source)
    monkeypatch.setattr(fw, "__path__", [*fw.__path__, str(tmp_path)])
    from jaxfw.late import Late

    del sys.modules["jaxfw.late"], fw.late
    assert type(reloaded(serialized(Late(1.0)), 2)) is Late
