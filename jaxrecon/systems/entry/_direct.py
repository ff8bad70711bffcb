"""The direct method: the drag equation, hydrostatic integration and the gas law.

The measured deceleration drives the trajectory, and the drag equation turns it into density
(Withers et al. 2003). The outer loop of the IPPW 2019 slides then renews C_A from the Mach and
Knudsen numbers just found. The same loop fills gaps and a late start with the drag of an
atmosphere interpolated across them. Error bars are the derivative of the whole procedure.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrecon.physics.frames import EntryState, cartesian
from jaxrecon.systems.entry._hydrostatic import (
    BOUNDARY_UNCERTAINTY,
    fit_isothermal,
    integrate,
    midpoints,
)
from jaxrecon.systems.entry._markov import WIND_TERMS, wind_profile
from jaxrecon.systems.entry._profile import Columns, Reconstruction, describe, make_profile
from jaxrecon.systems.entry._record import Record
from jaxrecon.systems.entry._setup import Entry, air_velocity, as_arrays, climb, length
from jaxrecon.systems.entry._signal import (
    SensorNoise,
    Series,
    Signal,
    enclosing,
    estimate_noise,
    running,
    survey,
)

MOST_SWEEPS = 100
DERIVATIVE_SWEEPS = 5  # each shrinks the error of a derivative about fivefold
TOLERANCE = 1e-6  # relative change of drag and C_A from one sweep to the next

# White noise has one error for each sample, too many to differentiate by. Sums of them with fixed
# random signs stand in (Hutchinson 1989): exact for a row's own noise, which is nearly all of its
# effect, and good to 11% in sigma for what accumulates from other rows.
NOISE_PROBES = 40

# The sigma of log density at the middle of a gap one scale height deep. It grows as depth^1.5, as
# it does when the lapse rate wanders by 0.15 in a scale height.
GAP_UNCERTAINTY = 0.03


class Solution(NamedTuple):
    """One sweep's result. The air is as measured, and its smooth twin is positive at every row."""

    position: Float[Array, "steps 3"]
    velocity: Float[Array, "steps 3"]
    deceleration: Series
    coefficient: Series
    density: Series
    pressure: Series
    smooth_density: Series
    smooth_pressure: Series


class Errors(NamedTuple):
    """Everything that may be wrong, in sigmas."""

    entry_state: Float[Array, "6"]
    aerodynamics: Float[Array, " errors"]
    lift: Float[Array, "1"]
    upper_boundary: Float[Array, "1"]
    sensor_bias: Float[Array, "1"]
    sensor_noise: Float[Array, " probes"]
    wind: Float[Array, " terms"] | None


class Direct(eqx.Module):
    """The direct method on one record, at any value of its errors."""

    entry: Entry
    record: Record
    noise: SensorNoise
    signal: Signal

    @property
    def scatter(self) -> Series:
        """Each reading's sigma. This method cannot tell unsteady drag from noise."""
        level = self.signal.level
        return jnp.hypot(self.noise.std(level), self.entry.vehicle.unsteadiness * level)

    def no_errors(self) -> Errors:
        sizes = (6, self.entry.vehicle.aerodynamics.error_count, 1, 1, 1, NOISE_PROBES)
        wind = None if self.entry.wind_std is None else jnp.zeros(WIND_TERMS)
        return Errors._make([*(jnp.zeros(size) for size in sizes), wind])

    def solve(self) -> tuple[Solution, Bool[Array, ""]]:
        """Sweep until nothing changes, and say whether that happened."""
        readings = self.record.deceleration
        before, after = enclosing(~jnp.isnan(readings))
        started = jnp.arange(readings.size) >= before
        filled = jnp.where(started, (readings[before] + readings[after]) / 2, 0.0)
        ones, path = jnp.ones_like(readings), jnp.zeros((readings.size, 3))
        start = Solution(path, path, filled, ones, ones, ones, ones, ones)

        def unsettled(carry: tuple[Solution, Array, Array]) -> Array:
            _, change, count = carry
            return (change > TOLERANCE) & (count < MOST_SWEEPS)

        def again(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
            old, _, count = carry
            new = self.sweep(old, self.no_errors())
            drag = jnp.abs(new.deceleration - old.deceleration) / jnp.max(new.deceleration)
            change = jnp.max(drag + jnp.abs(new.coefficient / old.coefficient - 1))
            return new, change, count + 1

        carry = (start, jnp.asarray(jnp.inf), jnp.asarray(0))
        solution, change, _ = jax.lax.while_loop(unsettled, again, carry)
        return solution, change <= TOLERANCE

    def sweep(self, last: Solution, errors: Errors) -> Solution:
        """One turn of the outer loop, from the last turn's C_A and its drag in the gaps."""
        entry, record, signal = self.entry, self.record, self.signal
        time, vehicle = jnp.asarray(record.time), entry.vehicle
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (time.size, NOISE_PROBES))
        scatter = jnp.sum(signs * errors.sensor_noise, axis=1) / NOISE_PROBES**0.5
        read = ~jnp.isnan(record.deceleration)
        readings = jnp.where(read, record.deceleration, 0.0)
        readings += scatter * self.scatter + errors.sensor_bias * record.bias_std

        wind = self.wind(errors.wind, last)
        position, velocity = self._fly(jnp.where(read, readings, last.deceleration), wind, errors)
        airspeed = length(jax.vmap(air_velocity)(position, velocity, wind))
        sensitivity = vehicle.sensitivity(time, airspeed, last.coefficient)
        geopotential = jax.vmap(entry.planet.geopotential)(position)
        geopotential -= geopotential[signal.top]

        # The logarithm is expanded about the smoothed signal, where noise cannot bias it.
        log_level = jnp.log(signal.level / sensitivity)
        log_density = log_level + readings / signal.level - 1
        weights = signal.window / ((self.noise.std(signal.level) / signal.level) ** 2 + 0.03**2)
        log_top, top_ratio = fit_isothermal(geopotential, log_density, weights)
        top_ratio *= jnp.exp(BOUNDARY_UNCERTAINTY * errors.upper_boundary[0])
        above = jnp.arange(time.size) < signal.top
        isothermal = jnp.exp(log_top - jnp.where(above, geopotential, 0.0) / top_ratio)

        bridged = _bridge(geopotential, log_density, read, scatter)
        smooth = jnp.where(
            above, isothermal, jnp.exp(jnp.where(signal.strong | ~read, bridged, log_level))
        )
        density = jnp.where(read, readings / sensitivity, smooth)
        rise = jax.vmap(climb, (None, 0, 0))(entry.planet, position, velocity)
        weight = -integrate(time, density * rise)
        pressure = isothermal * top_ratio + jnp.where(above, 0.0, weight - weight[signal.top])

        # On the way back up, pressure is a small difference and can come out negative.
        positive = jnp.maximum(pressure, 0.1 * top_ratio * smooth)
        flow = jax.vmap(entry.flow)(time, position, airspeed, smooth, positive)
        coefficient = jax.vmap(vehicle.axial_coefficient, (0, None))(flow, errors.aerodynamics)
        air = (density, pressure, smooth, positive)
        return Solution(position, velocity, density * sensitivity, coefficient, *air)

    def columns(self, solution: Solution, errors: Errors) -> Columns:
        """The profile that `solution` settles to once `errors` are made."""
        solution = jax.lax.fori_loop(
            0, DERIVATIVE_SWEEPS, lambda _, last: self.sweep(last, errors), solution
        )
        rows = (solution.position, solution.velocity, solution.density, solution.pressure)
        return jax.vmap(
            lambda t, r, v, rho, p, w: describe(self.entry, t, r, v, rho, p, errors.aerodynamics, w)
        )(self.record.time, *rows, self.wind(errors.wind, solution))

    def wind(self, sigmas: Array | None, air: Solution) -> Float[Array, "steps 2"] | None:
        if sigmas is None or self.entry.wind_std is None:
            return None
        return self.entry.wind_std * wind_profile(sigmas, air.smooth_pressure)

    def _fly(self, deceleration: Series, wind: Array | None, errors: Errors) -> tuple[Array, Array]:
        """Planet-fixed position and velocity under this deceleration, by classical Runge-Kutta."""
        entry, vehicle, time = self.entry, self.entry.vehicle, jnp.asarray(self.record.time)
        state = jnp.array(entry.state) + jnp.array(entry.state_std) * errors.entry_state
        lift = vehicle.lift_to_drag + vehicle.lift_to_drag_std * errors.lift[0]

        def rate(motion: Array, now: Array, axial: Array, wind: Array | None) -> Array:
            position, velocity = motion
            through_air = air_velocity(position, velocity, wind)
            aerodynamic = vehicle.acceleration(now, axial, position, through_air, lift)
            return jnp.stack([velocity, entry.planet.free_fall(position, velocity) + aerodynamic])

        def step(motion: Array, row: tuple) -> tuple[Array, Array]:
            now, dt, first, middle, last, wind = row

            def stage(slope: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
                fraction, axial = node
                slope = rate(motion + fraction * dt * slope, now + fraction * dt, axial, wind)
                return slope, slope

            # As a loop, the four stages compile as one.
            nodes = (jnp.array([0, 0.5, 0.5, 1]), jnp.stack([first, middle, middle, last]))
            k1, k2, k3, k4 = jax.lax.scan(stage, jnp.zeros_like(motion), nodes)[1]
            motion += dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            return motion, motion

        start = jnp.stack(cartesian(entry.planet, EntryState(*state), entry.frame))
        axial = (deceleration[:-1], midpoints(time, deceleration), deceleration[1:])
        rows = (time[:-1], jnp.diff(time), *axial, None if wind is None else wind[1:])
        motion = jnp.concatenate([start[None], jax.lax.scan(step, start, rows)[1]])
        return motion[:, 0], motion[:, 1]


def prepare(entry: Entry, record: Record, learn_noise: bool) -> Direct:
    time, readings = jnp.asarray(record.time), jnp.asarray(record.deceleration)
    noise = SensorNoise(record.noise, record.relative_noise)
    if learn_noise:
        noise = estimate_noise(time, readings, record.noise)
    return Direct(entry, record, noise, survey(readings, noise.floor))


class DirectResult(Reconstruction):
    """The profile, whose `.variance` is its error budget, and the noise that was used."""

    noise: SensorNoise


def direct(entry: Entry, record: Record, *, learn_noise: bool = True) -> DirectResult:
    """Reconstruct by the direct method. It works under `jit` and `vmap`.

    With `learn_noise`, the in-flight noise comes from the scatter of the readings.
    """
    return _direct(as_arrays(entry), as_arrays(record), learn_noise)


@eqx.filter_jit
def _direct(entry: Entry, record: Record, learn_noise: bool) -> DirectResult:
    return with_error_bars(prepare(entry, record, learn_noise))


def with_error_bars(method: Any) -> DirectResult:
    """Solve a `Direct`, or anything with its methods, and differentiate by all its errors."""
    solution, converged = method.solve()

    def columns(errors: Errors) -> tuple[Columns, Columns]:
        values = method.columns(solution, errors)
        return values, values

    effects, mean = jax.jacfwd(columns, has_aux=True)(method.no_errors())
    variance = {
        source: {name: jnp.sum(getattr(effects[name], source) ** 2, axis=1) for name in mean}
        for source, error in method.no_errors()._asdict().items()
        if error is not None
    }
    std = {name: jnp.sqrt(sum(part[name] for part in variance.values())) for name in mean}
    profile = make_profile(method.record.time, mean, std, method.signal.strong, converged, variance)
    return DirectResult(profile, method.noise)


def _bridge(geopotential: Series, log_density: Series, read: Array, scatter: Series) -> Series:
    """Log density with each gap crossed isothermally, plus that gap's own error."""
    # The small addition keeps the path rising through level flight.
    steps = jnp.abs(jnp.diff(geopotential))
    path = running(jnp.add, jnp.pad(steps + 1e-6 * jnp.max(steps), (1, 0)))
    before, after = enclosing(read)
    across = jnp.where(after > before, path[after] - path[before], 1.0)
    fraction = jnp.where(after > before, (path - path[before]) / across, 0.0)
    change = log_density[after] - log_density[before]
    depth = jax.lax.stop_gradient(jnp.abs(change))
    error = GAP_UNCERTAINTY * depth**1.5 * scatter[jnp.minimum(before + 1, read.size - 1)]
    return log_density[before] + fraction * change + 4 * fraction * (1 - fraction) * error
