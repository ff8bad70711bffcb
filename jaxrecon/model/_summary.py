"""A model or a record in a few readable lines."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxrecon.model._free import is_free
from jaxrecon.model._layout import path_name
from jaxrecon.model._manifolds import Angle, Quaternion
from jaxrecon.model._uncertainty import given_form

if TYPE_CHECKING:
    from jaxrecon.model._data import Data
    from jaxrecon.model._model import Model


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


def describe_model(model: "Model") -> str:
    dynamics = model.dynamics
    lines = ["Model", f"  prior mean: {_text(model.prior.mean)}", f"  prior {_spread(model.prior)}"]
    if dynamics is None:
        lines.append("  dynamics: none, the state is constant")
    else:
        function = dynamics.step if hasattr(dynamics, "step") else dynamics.rate
        solver = f" by {type(dynamics.solver).__name__}" if hasattr(dynamics, "solver") else ""
        noise = f"noise {_spread(dynamics.noise)}" if dynamics.noise else "no noise"
        lines.append(f"  dynamics: {type(dynamics).__name__} {_text(function)}{solver}, {noise}")
    for name, sensor in model.sensors.items():
        lines.append(f"  sensor {name!r}: {_text(sensor.measure)}, noise {_spread(sensor.noise)}")
    if model.input_noise:
        lines.append(f"  input noise {_spread(model.input_noise)}")
    if model.consider:
        lines.append(f"  consider: {', '.join(map(str, model.consider))}")
    return "\n".join(lines)


def describe_data(data: "Data") -> str:
    if not all(_is_concrete(leaf) for leaf in jax.tree.leaves(data)) or data.time.ndim != 1:
        return eqx.tree_pformat(data)
    lines = [f"Data of {data.time.size} steps, t = {data.time[0]:.12g} to {data.time[-1]:.12g}"]
    for name, values in data.readings.items():
        missing = np.count_nonzero(np.isnan(values))
        lines.append(f"  readings {name!r}: shape {values.shape}, {missing} missing")
    for path, values in jax.tree.leaves_with_path(data.inputs):
        lines.append(f"  input {path_name(path)!r}: shape {values.shape}")
    return "\n".join(lines)


def _is_concrete(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer)


def _spread(owner: Any) -> str:
    form, value = given_form(owner)
    return f"{form}: {_text(value)}"


def _text(value: Any) -> str:
    if is_free(value) or isinstance(value, Angle | Quaternion):
        return f"{type(value).__name__}({_text(value.value)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_text(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(_text, value)) + ")"
    if eqx.is_array(value):
        return numbers(value)
    function = getattr(value, "function", value)
    return getattr(function, "__name__", type(value).__name__)
