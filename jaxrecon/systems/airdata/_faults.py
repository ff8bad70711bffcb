"""Finding a pressure port that has stuck or drifts.

A filter that solves for every state moves its estimate of a port's bias by amounts whose variance
is known: the part of the bias's variance that the readings removed. A change of many such sigmas,
over any span, is more than the port's random walk can explain. This is the auxiliary residual of
Harvey and Koopman (1992), taken forward in time, so that the culprit is named before the fault has
spread into the other states.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrecon.estimation import Estimate, without_readings
from jaxrecon.model import Data
from jaxrecon.systems.airdata._ports import DRIFT_TIME, Ports

_SPANS = (1, 4, 16, 64, 256, 1024)  # in steps; the whole record is tried too
_FROZEN_REPEATS = 4
_ALARM = 6.0  # sigmas; sound ports reached this in one of 200 simulated flights


class Faults(NamedTuple):
    """What the screening of the ports found.

    Attributes:
        excluded: the ports that were left out of the whole flight.
        time: when each of them raised the alarm; NaN for the others.
        unexplained: the pressures disagree with the model, and no minority of ports is to blame.
    """

    excluded: Bool[Array, " ports"]
    time: Float[Array, " ports"]
    unexplained: Bool[Array, ""]


def screen(solve: Callable[[Data], Estimate], data: Data, ports: Ports) -> Faults:
    """Exclude suspects one by one until the alarm stops.

    If it does not stop while most ports remain, the model is at fault, and none is excluded.
    """
    count = len(ports.names)
    limit = (count - 1) // 2

    def attempt(carry: tuple[Faults, Array]) -> tuple[Faults, Array]:
        faults = carry[0]
        kept = without_readings(data, {"pressures": faults.excluded[None]})
        alarmed, port, step = _suspect(_surprise(solve(kept), kept, ports))
        alarmed &= ~faults.unexplained
        hopeless = alarmed & (faults.excluded.sum() >= limit)
        blamed = alarmed & (jnp.arange(count) == port)
        excluded = (faults.excluded | blamed) & ~hopeless
        time = jnp.where(excluded, jnp.where(blamed, data.time[step], faults.time), jnp.nan)
        return Faults(excluded, time, faults.unexplained | hopeless), alarmed

    since = _frozen_since(data, ports)
    first = Faults(jnp.isfinite(since), since, jnp.array(False))
    return jax.lax.while_loop(lambda carry: carry[1], attempt, (first, jnp.array(True)))[0]


def _frozen_since(data: Data, ports: Ports) -> Float[Array, " ports"]:
    """When each port began to repeat one value while most of the others moved on; or NaN.

    Such a fault grows so fast that a filter may go astray before it can tell which port it was.
    """
    readings = data.readings["pressures"]
    steps, count = readings.shape
    noise, step = jnp.broadcast_to(jnp.asarray(ports.noise), (count,)), jnp.arange(steps)[:, None]
    repeats = jnp.diff(readings, axis=0, prepend=jnp.nan) == 0
    start = jax.lax.cummax(jnp.where(repeats, 0, step), axis=0)
    change = jnp.abs(readings[:, None, :] - readings[start])  # step, this port, another port
    moved = change > 0.05 * jnp.abs(readings[:, None, :]) + 20 * (noise[:, None] + noise)
    others = jnp.isfinite(change).sum(axis=2) - 1
    frozen = (step - start >= _FROZEN_REPEATS) & (2 * moved.sum(axis=2) > others)
    onset = jnp.take_along_axis(start, frozen.argmax(axis=0)[None], axis=0)[0]
    return jnp.where(frozen.any(axis=0), data.time[onset], jnp.nan)


def _surprise(estimate: Estimate, data: Data, ports: Ports) -> Float[Array, "steps ports"]:
    """The largest change in each bias estimate over the spans that end at each step, in sigmas."""
    elapsed = (data.time - data.time[0])[:, None]
    start, drift = jnp.asarray(ports.bias_std), jnp.asarray(ports.bias_drift)
    unaided = start**2 + drift**2 * elapsed / DRIFT_TIME
    bias, learnt = estimate.mean["port_bias"], unaided - estimate.std["port_bias"] ** 2
    steps, is_read = len(bias), jnp.isfinite(data.readings["pressures"])

    def over(span: int) -> Array:
        moved, variance = (h - jnp.pad(h, ((span, 0), (0, 0)))[:steps] for h in (bias, learnt))
        counts = is_read & (variance > 1e-10 * unaided)  # smaller is lost in the subtraction
        return jnp.where(counts, jnp.abs(moved) / jnp.sqrt(variance), 0.0)

    return jnp.nan_to_num(jnp.stack([over(span) for span in (*_SPANS, steps)]).max(axis=0))


def _suspect(surprise: Float[Array, "steps ports"]) -> tuple[Array, Array, Array]:
    """Whether there is an alarm, the port most to blame, and the step of the alarm."""
    worst = surprise.max(axis=1)
    # Ports are easier to tell apart once the evidence has grown, if it does.
    clearest = jnp.argmax(worst >= jnp.minimum(worst.max(), 3 * _ALARM))
    return worst.max() > _ALARM, jnp.argmax(surprise[clearest]), jnp.argmax(worst > _ALARM)
