"""The public names of jaxfw with their signatures. Run this file on a release to record them."""

import enum
import importlib
import inspect
import json
import pkgutil

import jaxfw

_PLAIN = (type(None), bool, int, float, str, tuple)


def parameters(function):
    """Each parameter's name, kind and default; `None` for one that is required."""
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    return [[p.name, p.kind.name, _default(p.default)] for p in signature.parameters.values()]


def _default(value):
    if value is inspect.Parameter.empty:
        return None
    return repr(value) if isinstance(value, _PLAIN) else type(value).__name__


def members(cls):
    """The fields, properties and methods of a class, its own and those inherited from jaxfw."""
    if issubclass(cls, enum.Enum):
        return {member.name: member.value for member in cls}
    owners = [base for base in cls.__mro__ if base.__module__.startswith("jaxfw")]
    fields = getattr(cls, "__dataclass_fields__", ())
    names = {*fields, *(name for base in owners for name in vars(base))}
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_"}
    return {
        name: parameters(member) if inspect.isroutine(member) else None
        for name, member in found.items()
    }


def public_api():
    """From each dotted name to its parameters, the module that defines it and its members."""
    api = {}
    for name in ["jaxfw", *(m.name for m in pkgutil.walk_packages(jaxfw.__path__, "jaxfw."))]:
        module = importlib.import_module(name)
        for export in getattr(module, "__all__", ()):
            value = getattr(module, export)
            api[f"{name}.{export}"] = {
                "module": getattr(value, "__module__", None),
                "parameters": parameters(value) if callable(value) else None,
                "members": members(value) if isinstance(value, type) else {},
            }
    return api


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in public_api().items())
    print("{\n" + ",\n".join(lines) + "\n}")
