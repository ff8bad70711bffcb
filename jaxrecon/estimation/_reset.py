"""Replacing part of what a filter believes."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrecon.estimation._belief import Parts
from jaxrecon.estimation._guards import Fault, choose, not_finite
from jaxrecon.estimation._progress import Progress, systems_of
from jaxrecon.estimation._resume import centred
from jaxrecon.estimation._status import Cause
from jaxrecon.estimation._step import start
from jaxrecon.kernels import matvec
from jaxrecon.model import Noise
from jaxrecon.model._motion import Packed
from jaxrecon.model._system import System
from jaxrecon.model._uncertainty import bind_noise, named_blocks


def reset(
    system: System, parts: Parts, progress: Progress, mean: Any, spread: Noise | None
) -> Progress:
    """Beliefs that hold at the latest row, as a prior does, with these leaves replaced."""
    at = progress.beliefs[0].at
    given = np.zeros(system.state.packed_size, bool)
    values = jnp.zeros(given.size, system.dtype)
    if mean is not None:
        given, values = _given(system, mean)
    fresh = None
    if spread is not None:
        fresh = bind_noise(spread, system.state, "reset", system.dtype)(None, at)

    whole = given.all() and fresh is not None and len(fresh.indices) == system.state.size
    restarts = (mean is None and spread is None) | (whole & (progress.fault.code != 0))
    beliefs = []
    for each, belief in zip(systems_of(system), progress.beliefs, strict=True):
        anew = start(each, parts, at)
        belief = choose(restarts, anew, belief)
        anchor, covariance = centred(system.layout, belief.anchor, belief.offset, belief.covariance)
        # A delayed sensor's copies of the past keep their distance from the state.
        before, copying = anchor[: given.size], jnp.asarray(system.copying)
        after = jnp.where(given, values, before)
        shift = matvec(copying, system.state.minus(after, before))
        anchor = system.layout.plus(anchor, shift).at[: given.size].set(after)
        if fresh is not None:
            replaced = np.isin(np.arange(system.layout.size), fresh.indices)
            lost = jnp.pad(copying, ((0, 0), (0, replaced.size - system.state.size))) * replaced
            kept = covariance.transform(jnp.eye(len(lost), dtype=lost.dtype) - lost)
            covariance = kept.add(fresh.embed(system.state.size).transform(copying)).square()
        bad = not_finite(anchor, covariance.factor), Cause.BAD_PRIOR, 0
        beliefs.append(
            belief._replace(
                anchor=anchor,
                offset=jnp.zeros_like(belief.offset),
                covariance=covariance,
                started=jnp.array(False),
                rival=anew.rival,
                fault=Fault.first(belief.fault, bad),
            )
        )
    failed = progress.fault.fatal
    return Progress(
        tuple(beliefs),
        jnp.where(restarts & failed, 0, progress.log_likelihood),
        progress.rows - 1,  # the latest row is taken again, with no readings
        jnp.where(restarts, -1, progress.first_bad),
    )


def _given(system: System, mean: Any) -> tuple[np.ndarray, Packed]:
    """Which entries of the packed state `mean` names, and their values."""
    layout, dtype, values = system.state, system.dtype, {}
    for _, leaves, value in named_blocks(mean, layout, "reset mean"):
        for leaf in leaves:
            array = jnp.asarray(value, dtype)
            values[leaf.name] = array if array.ndim else jnp.full(leaf.shape, array)
    tree = layout.structure.unflatten(values.get(leaf.name, 0.0) for leaf in layout.leaves)
    given = [leaf.name in values for leaf in layout.leaves for _ in leaf.packed]
    packed = layout.pack(tree, "reset mean", dtype)
    filled = jnp.where(np.array(given), packed, system.start)
    return np.array(given), layout.plus(filled, jnp.zeros(layout.size, dtype))
