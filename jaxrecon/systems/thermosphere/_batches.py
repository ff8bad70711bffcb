"""One program for a single pass and for a batch of any size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrecon.studies._minimize import is_traced
from jaxrecon.systems.thermosphere._passes import Pass


def each_pass(function: Callable[..., Any], shared: Any, passes: Pass, *more: Any) -> Any:
    """`function(shared, one_pass, *its_share_of_more)`, stacked if `passes` is a batch.

    `function` should be compiled. A pass takes far longer to compile than to run, so outside a
    JAX transformation a Python loop reuses that one program.
    """
    if passes.time.ndim == 1:
        return function(shared, passes, *more)
    batch = (passes, *more)
    if is_traced((shared, batch)):
        return jax.lax.map(lambda one: function(shared, *one), batch)
    columns, structure = jax.tree.flatten(jax.device_get(batch))
    rows = (jax.tree.unflatten(structure, row) for row in zip(*columns, strict=True))
    results = [function(shared, *row) for row in rows]
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *results)
