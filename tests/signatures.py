"""The signatures of public names, in a form that can be stored and compared."""

import dataclasses
import enum
import importlib
import inspect

PLAIN = (bool, int, float, str, type(None))


def parameters(function):
    """A [name, kind, default] for each parameter. A default that is no plain value is "..."."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, PLAIN) else "..."

    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, default(each.default)] for each in found]


def members(owner):
    """What a class offers beyond its library bases: methods with signatures, and attributes."""
    ours = [base for base in owner.__mro__ if base.__module__.startswith("jaxrecon")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(owner):
        names |= {field.name for field in dataclasses.fields(owner)}
    for name in sorted(names):
        if not name.startswith("_") or name == "__call__":
            member = getattr(owner, name, None)
            yield name, parameters(member) if inspect.isroutine(member) else None


def listing(names_by_module):
    found = {}
    for module, names in names_by_module.items():
        for name in names:
            value, path = getattr(importlib.import_module(module), name), f"{module}.{name}"
            if not inspect.isclass(value):
                found[path] = parameters(value) if inspect.isroutine(value) else None
                continue
            if issubclass(value, enum.Enum):
                found[path] = None
            elif issubclass(value, tuple):
                found[path] = parameters(value)
            else:
                found[path] = parameters(value.__init__)[1:]
            found |= {f"{path}:{member}": each for member, each in members(value)}
    return found
