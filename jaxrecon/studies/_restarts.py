"""Where else to start, when a model's slow errors and its motion can explain the same readings."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrecon.model import Continuous, Discrete
from jaxrecon.model._process import Process
from jaxrecon.studies._parameters import Parameters

_FAR = float(np.log(30.0))
# Each row: where the correlation times lie between a step and the record's length, in the
# logarithm; then how far the components' sigmas, and those of the motion, move.
_RIVAL_STORIES = (
    (1 / 3, 0.0, -_FAR),  # quick errors explain the wander
    (2 / 3, 0.0, -_FAR),  # slow ones do
    (1 / 2, -_FAR / 2, _FAR / 2),  # the motion does
)


def usual_restarts(parameters: Parameters) -> int:
    """Several if a component's size or time is tuned, and else none."""
    tuned = any(parameters.arrays[name].role for name in parameters.held_by(Process))
    return len(_RIVAL_STORIES) if tuned else 0


def restarts_of(
    parameters: Parameters, time: Float[Array, " steps"], count: int
) -> Float[Array, "count p"]:
    """Further starts, in the search's coordinates. Only values with a bound are moved."""
    arrays, components = parameters.arrays, parameters.held_by(Process)
    levels = [name for name, array in arrays.items() if getattr(array, "has_bounds", True)]
    times = [name for name in components if arrays[name].role == "time"]
    motion = set(parameters.held_by(Discrete | Continuous)).intersection(levels) - set(times)
    errors = set(components).intersection(levels) - set(times) - motion
    span = time[-1] - time[0]
    step = span / max(len(time) - 1, 1)

    starts = []
    for place, by_errors, by_motion in _RIVAL_STORIES[:count] if components else ():
        start = jnp.asarray(
            by_errors * parameters.flags(errors) + by_motion * parameters.flags(motion)
        )
        for index, name in enumerate(times):
            # Two components that start alike would stay alike.
            stagger = (index - (len(times) - 1) / 2) / (3 * len(times))
            move = jnp.log(step / arrays[name].start) + (place + stagger) * np.log(len(time))
            flagged = np.flatnonzero(parameters.flags([name]))
            start = start.at[flagged].set(jnp.where(span > 0, move, 0.0).ravel())
        starts.append(start)
    shape = count - len(starts), len(parameters.owners())
    scattered = np.random.default_rng(0).uniform(-_FAR, _FAR, shape)
    return jnp.where(parameters.bounded(), jnp.vstack([*starts, scattered]), 0.0)
