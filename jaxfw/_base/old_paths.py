"""The import paths of release 0.1.0, which programs and pickles may still name.

An old module is made when it is first imported. It holds what its new home holds, and finds a
public name wherever that now lives, so moving a public class needs no entry here.
"""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each folder of the release with its modules, grouped by the folder that they went to.
# `old=new` is a module that was renamed as well.
_MOVES = {
    ("", ""): "applications dc integer intersection layers lmo methods optim plot steps stochastic "
    "testing implicit=_solve.derivatives",
    ("", "_base"): "_checks=checks _host=host _pytree=pytree _schedule=schedule status",
    ("", "_core"): "active_set history objective problem state warm_start",
    ("", "_solve"): "_export=stored _rounds=rounds audit loop sharding solution solve=minimize "
    "start supervise",
    ("implicit", "_solve.derivatives"): "charts closures face low_rank model refusal rule system",
    ("integer", "integer"): "branching nodes regions relaxation result search solve",
    ("integer", "lmo.linear"): "knapsack",
    ("intersection", "intersection"): "blocks certificate penalties projections solve",
    ("lmo", "lmo"): "abilities base box budget inputs simplices sparse=balls.sparse",
    ("lmo", "lmo.composed"): "custom product",
    ("lmo.balls", "lmo.balls"): "diamond ellipsoid group lp norm_ball ordered",
    ("lmo.combinatorial", "lmo.combinatorial"): "birkhoff graph hull matching paths "
    "permutahedron trees",
    ("lmo.combinatorial", "lmo.composed"): "subspace",
    ("lmo.combinatorial", "lmo.linear"): "constraints highs polytope",
    ("lmo.spectral", "lmo.spectral"): "capped low_rank nuclear rank_one region sampled "
    "spectraplex tangent",
    ("methods", "methods"): "base decomposition_invariant default frank_wolfe lazy "
    "fully_corrective=corrective.method",
    ("methods", "methods.active_set"): "away blended correction gram moves pairwise pivoting "
    "quadratic skeleton weight_space",
    ("methods", "methods.block_coordinate"): "block_coordinate=method blocks orders",
    ("methods", "methods.spectral"): "spectral=method factored rank_ladder=widths",
    ("methods.corrective", "methods.corrective"): "caratheodory conjugate gradient model newton "
    "trial weights=hull",
    ("steps", "steps"): "base golden line model open_loop secant shrinking",
    ("stochastic", "stochastic"): "epochs estimators solve",
    ("testing", "testing"): "oracles steps",
    ("applications.bell", "applications.bell"): "polytope quantum strategies symmetry visibility",
    ("applications.traffic", "applications.traffic"): "correction equilibrium expansion network "
    "routes tntp",
}


def _path(*parts: str) -> str:
    return ".".join(filter(None, ("jaxfw", *parts)))


_HOMES = {
    _path(old, name.partition("=")[0]): _path(new, name.rpartition("=")[2])
    for (old, new), names in _MOVES.items()
    for name in names.split()
}
_FOLDERS = {_path(old) for old, _ in _MOVES}


def install(on_import: Callable[[ModuleType], None]) -> None:
    """Open the old paths, and call `on_import` with each module of jaxfw, now or when it loads."""
    if any(isinstance(finder, _Finder) for finder in sys.meta_path):
        return

    def complete(module: ModuleType) -> None:
        _add_old_names(module)
        on_import(module)

    sys.meta_path.insert(0, _Finder(complete))
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "jaxfw":
            complete(module)


class _Finder:
    """Finds the modules of jaxfw as Python would, or else among the old paths."""

    def __init__(self, complete: Callable[[ModuleType], None]) -> None:
        self.complete = complete

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> Any:
        if not name.startswith("jaxfw."):
            return None
        for finder in sys.meta_path:
            if isinstance(finder, _Finder) or not hasattr(finder, "find_spec"):
                continue
            # Without a loader it is a folder with no code, such as an upgrade leaves behind.
            if (spec := finder.find_spec(name, path, target)) and spec.loader:
                spec.loader = _Completing(spec.loader, self.complete)  # type: ignore[assignment]
                return spec
        if name in _HOMES or name in _FOLDERS:
            return ModuleSpec(name, self, is_package=name in _FOLDERS)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        held = _home(module.__name__)
        vars(module).update({name: held[name] for name in held if not name.startswith("__")})
        _add_old_names(module)


class _Completing:
    """A loader that passes its module on when it has run."""

    def __init__(self, loader: Any, complete: Callable[[ModuleType], None]) -> None:
        self.loader, self.complete = loader, complete

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.loader
        self.loader.exec_module(module)
        self.complete(module)


def _add_old_names(module: ModuleType) -> None:
    if module.__name__ in _HOMES or module.__name__ in _FOLDERS:
        vars(module).setdefault("__getattr__", functools.partial(old_name, module))


def old_name(module: ModuleType, name: str) -> Any:
    """What a module of the release held under a name that today's lacks."""
    path = module.__name__
    if f"{path}.{name}" in _HOMES.keys() | _FOLDERS:
        return importlib.import_module(f"{path}.{name}")
    if path in _HOMES and "__all__" not in vars(module) and not name.startswith("__"):
        for held in (_home(path), _exported_above(path)):
            if name in held and not isinstance(held[name], ModuleType):
                return held[name]
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


def _home(path: str) -> dict[str, Any]:
    """The contents of the module that took over from this one, unless that has been dissolved."""
    home = _HOMES.get(path, path)
    try:
        return vars(importlib.import_module(home))
    except ModuleNotFoundError as error:
        if not home.startswith(error.name or path):
            raise
        return {}


def _exported_above(path: str) -> dict[str, Any]:
    """The public names of the nearest package above that has any."""
    above = "jaxfw.methods" if path == "jaxfw.problem" else path.rpartition(".")[0]
    package = importlib.import_module(above)
    if "__all__" not in vars(package):
        return _exported_above(above)
    return {name: getattr(package, name) for name in package.__all__}
