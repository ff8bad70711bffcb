"""Numeric settings: traced, so that they can be tuned, and checked if concrete."""

from typing import Any

import jax
import numpy as np

from jaxrecon.model._arrays import as_floats
from jaxrecon.model._free import resolve


def setting(
    value: Any,
    field: str,
    *,
    above: float | None = None,
    minimum: float | None = None,
    below: float | None = None,
    maximum: float | None = None,
) -> Any:
    stored = as_floats(value, field)
    number = resolve(stored) if not isinstance(value, int | float) else value
    if isinstance(number, jax.core.Tracer):
        return stored
    for words, bound, holds in (
        ("above", above, np.greater),
        ("at least", minimum, np.greater_equal),
        ("below", below, np.less),
        ("at most", maximum, np.less_equal),
    ):
        if bound is not None and not np.all(holds(number, bound)):
            raise ValueError(f"{field} must be {words} {bound}; given {number}")
    return stored
