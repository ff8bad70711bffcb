"""Calling a compiled estimator: on the model as it is now, and again if a step was too long."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any

from jaxrecon.estimation._status import Cause, Status
from jaxrecon.model import Data, Model
from jaxrecon.model._mistakes import brief_refusals
from jaxrecon.model._traced import can_divide, dividing, has_gap, remember_to_divide, traced

T = TypeVar("T", bound=Any)


def run_model(work: Callable[..., T], model: Model, data: Data, *arguments: Any) -> T:
    """`work(model, data, *arguments)`, whose result has a `status`."""
    with brief_refusals():
        present = traced(model, data)
        # Under jit no status can be read, so a gap must be foreseen.
        if can_divide(present) and has_gap(data.time) and _is_traced(jnp.zeros(())):
            present = dividing(present)
        result = work(present, data, *arguments)
        if can_divide(present) and met_long_step(result.status):
            remember_to_divide(model)
            result = work(dividing(present), data, *arguments)
    return result


def met_long_step(status: Status) -> bool:
    """In any run of a batch. False under jit, where it cannot be known."""
    if not status.traced:
        return bool(np.any(np.asarray(status.code) == Cause.STEP_TOO_LONG))
    met = unvmap_any(status.code == int(Cause.STEP_TOO_LONG))
    return not _is_traced(met) and bool(met)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
