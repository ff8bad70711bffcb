"""A model or a record in a few readable lines."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrecon.model._free import is_free
from jaxrecon.model._manifolds import Manifold
from jaxrecon.model._process import Process, ScaleFactor
from jaxrecon.model._uncertainty import given_form


def numbers(values: Any, digits: int = 6) -> str:
    """An array on one line; its shape alone if it is a matrix, or has no values yet."""
    if isinstance(values, jax.core.Tracer) or np.ndim(values) > 1:
        return f"array{np.shape(values)}"
    style: Any = {"float_kind": lambda value: f"{value:.{digits}g}"}
    return np.array2string(np.asarray(values), formatter=style, threshold=8, max_line_width=999)


def with_unit(name: str, unit: str | None) -> str:
    """A column's heading, as `read_table` reads it."""
    return f"{name} [{unit}]" if unit else name


def attributes(unit: str | None) -> dict[str, str]:
    """Those of a dataset's variable."""
    return {"units": unit} if unit else {}


def describe_model(model: Any) -> str:
    dynamics = model.dynamics
    lines = ["Model", f"  prior mean: {_text(model.prior.mean)}", f"  prior {_spread(model.prior)}"]
    if dynamics is None:
        lines.append("  dynamics: none, the state is constant")
    else:
        function = dynamics.step if hasattr(dynamics, "step") else dynamics.rate
        solver = f" by {type(dynamics.solver).__name__}" if hasattr(dynamics, "solver") else ""
        noise = f"noise {_spread(dynamics.noise)}" if dynamics.noise else "no noise"
        lines.append(f"  dynamics: {type(dynamics).__name__} {_text(function)}{solver}, {noise}")
        lines += _given("    force", dynamics.force)
    for name, sensor in model.sensors.items():
        lines.append(f"  sensor {name!r}: {_text(sensor.measure)}, noise {_spread(sensor.noise)}")
        lines += _given("    error", sensor.error) + _given("    delay", sensor.delay)
    if model.input_noise:
        lines.append(f"  input noise {_spread(model.input_noise)}")
    lines += _given("  input error", model.input_error) + _given("  processes", model.processes)
    if model.consider:
        lines.append(f"  consider: {', '.join(map(str, model.consider))}")
    return "\n".join(lines)


def _given(label: str, value: Any) -> list[str]:
    return [] if value is None else [f"{label}: {_text(value)}"]


def _spread(owner: Any) -> str:
    form, value = given_form(owner)
    return f"{form}: {_text(value)}"


def _text(value: Any) -> str:
    if is_free(value) or isinstance(value, Manifold):
        return f"{type(value).__name__}({_text(value.value)})"
    if isinstance(value, ScaleFactor):
        return f"ScaleFactor({_text(value.process)})"
    if isinstance(value, Process):
        shown = [name for name in ("std", "time") if hasattr(value, name)]
        settings = [f"{name}={_text(getattr(value, name))}" for name in shown]
        return f"{type(value).__name__}({', '.join(settings + ['considered'] * value.consider)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_text(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(_text, value)) + ")"
    if eqx.is_array(value):
        return numbers(value)
    function = getattr(value, "function", value)
    return getattr(function, "__name__", type(value).__name__)
