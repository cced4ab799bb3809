"""The shape of the package: which way its imports point, and what it exports."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfw as fw
from jaxfw._base.pytree import pytree

ROOT = Path(fw.__file__).parent
LAYERS = ["_kernels", "_base", "lmo", "steps", "_core", "methods", "_solve"]
"""The folders, from the lowest. Every other module is built on all of them."""


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def modules():
    """Each module's name, in parts and without `jaxfw`, and its syntax tree."""
    for path in sorted(ROOT.rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        yield (
            tuple(part for part in parts if part != "__init__"),
            ast.parse(path.read_text("utf-8")),
        )


def imports(syntax):
    """The top-level modules of jaxfw that are imported from."""
    for node in ast.walk(syntax):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name.split(".")[1] for name in names if name.startswith("jaxfw."))


def test_imports_point_one_way():
    upwards = [
        (name, imported)
        for name, syntax in modules()
        for imported in imports(syntax)
        if name and layer(imported) > layer(name[0])
    ]
    assert upwards == []


def test_applications_import_the_public_names_alone_and_nothing_imports_them():
    for name, syntax in modules():
        if name[:1] == ("applications",):
            assert set(imports(syntax)) <= {"applications"}, name
        else:
            assert "applications" not in imports(syntax), name


def test_only_the_documented_modules_export_names():
    """A name in an `__all__` is kept for good."""
    exporting = {
        ".".join(name)
        for name, _ in modules()
        if hasattr(importlib.import_module(".".join(("jaxfw", *name))), "__all__")
    }
    applications = {name for name in exporting if name.rpartition(".")[0] == "applications"}
    assert exporting - applications <= {"", "testing", *fw.__all__}


def test_the_package_can_be_reloaded():
    minimize = fw.minimize
    assert importlib.reload(fw).minimize is minimize


@pytest.mark.parametrize("written", [False, True])
def test_a_subclass_keeps_a_written_repr_and_extends_a_generated_one(written):
    @pytree
    class Base:
        a: int
        if written:

            def __repr__(self):
                return "short"

    @pytree
    class Derived(Base):
        b: int

    assert repr(Derived(1, 2)).endswith("short" if written else "Derived(a=1, b=2)")


FIRST_SOLVE = """
import sys, jaxfw as fw
fw.Solver(lambda x: x @ x, fw.lmo.Simplex())
unused = ("scipy.sparse", "pandas", "jaxfw.lmo.combinatorial", "jaxfw.lmo.linear.polytope")
assert not [name for name in unused if name in sys.modules]
assert "Birkhoff" in dir(fw.lmo) and "Away" in dir(fw.methods)
assert fw.lmo.combinatorial.birkhoff.Birkhoff is fw.lmo.Birkhoff
from jaxfw.lmo import *
assert Polytope is fw.lmo.Polytope
"""


def test_modules_load_on_first_use():
    command = [sys.executable, "-c", FIRST_SOLVE]
    run = subprocess.run(command, cwd=ROOT.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
