"""The import paths of a release keep working."""

import functools
import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfw as fw

API = json.loads((Path(__file__).parent / "v1" / "api.json").read_text())


def test_every_public_name_is_found_where_it_was_defined():
    for path, entry in API.items():
        if entry["module"] is not None:
            package, _, name = path.rpartition(".")
            today = getattr(importlib.import_module(package), name)
            assert getattr(importlib.import_module(entry["module"]), name) is today, path
            by_attributes = functools.reduce(getattr, entry["module"].split(".")[1:], fw)
            assert getattr(by_attributes, name) is today, path


def test_a_public_class_is_found_after_it_has_left_its_module(monkeypatch):
    module = importlib.import_module("jaxfw.lmo.simplices")
    monkeypatch.delitem(vars(module), "Simplex", raising=False)
    assert module.Simplex is fw.lmo.Simplex


def test_a_pickle_that_names_an_old_module_loads():
    assert pickle.loads(b"cjaxfw.lmo.product\nProduct\n.") is fw.lmo.Product


def test_a_path_that_never_existed_stays_unknown():
    assert not hasattr(fw, "simplex")
    assert not hasattr(fw.lmo, "minimize")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxfw.methods.solve")


FRESH = """
import sys, jaxfw as fw
assert "jaxfw.solve" not in sys.modules
assert fw.objective.Quadratic is fw.Quadratic and fw.methods.spectral.Spectral
from jaxfw._pytree import pytree
from jaxfw.implicit.rule import differentiable
from jaxfw.lmo.combinatorial import highs
from jaxfw.methods.block_coordinate import BlockCoordinate
from jaxfw.solve import *
assert minimize is fw.minimize
"""


def test_old_paths_open_on_first_use():
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", FRESH], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
