"""Calling a compiled estimator: on the model as it is now, and again if a step was too long."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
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

_DIVIDING = ContextVar("dividing", default=False)


def run_model(work: Callable[..., T], model: Model, data: Data, *arguments: Any) -> T:
    """`work(model, data, *arguments)`, whose result has a `status`."""
    with brief_refusals():
        present = traced(model, data)
        # Under jit no status can be read, so a gap must be foreseen.
        if can_divide(present) and (
            _DIVIDING.get() or (has_gap(data.time) and _is_traced(jnp.zeros(())))
        ):
            present = dividing(present)
        result = work(present, data, *arguments)
        if can_divide(present) and met_long_step(result.status):
            remember_to_divide(model)
            result = work(dividing(present), data, *arguments)
    return result


@contextmanager
def dividing_if(foreseen: bool) -> Iterator[None]:
    """For a caller that sees a gap in times which the estimators inside it will see traced."""
    token = _DIVIDING.set(foreseen)
    try:
        yield
    finally:
        _DIVIDING.reset(token)


def met_long_step(status: Status) -> bool:
    """In any run of a batch. False under jit, where it cannot be known."""
    if not status.traced:
        return bool(np.any(np.asarray(status.code) == Cause.STEP_TOO_LONG))
    met = unvmap_any(status.code == int(Cause.STEP_TOO_LONG))
    return not _is_traced(met) and bool(met)


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)
