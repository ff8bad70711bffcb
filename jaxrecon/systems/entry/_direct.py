"""The direct method: the drag equation, hydrostatic integration and the gas law.

The measured deceleration drives the trajectory, and the drag equation turns it into density
(Withers et al. 2003). The outer loop of the IPPW 2019 slides then renews C_A from the Mach and
Knudsen numbers just found. The same loop fills gaps and a late start with the drag of an
atmosphere interpolated across them. Error bars are the derivative of the whole procedure.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import stdtrit

from jaxrecon.physics.planets import Curve
from jaxrecon.systems.entry._motion import Errors, Motion, Solution, Track, Wind
from jaxrecon.systems.entry._profile import Columns, Reconstruction, make_profile, profile_row
from jaxrecon.systems.entry._setup import (
    WIND_MEMORY,
    Entry,
    air_velocity,
    at_angle,
    geopotential_rate,
    length,
)
from jaxrecon.systems.entry._signal import (
    SensorNoise,
    Series,
    Signal,
    enclosing,
    estimate_noise,
    integrate,
    running,
    survey,
)

MOST_SWEEPS = 100
DERIVATIVE_SWEEPS = 5  # each shrinks the error of a derivative about fivefold
TOLERANCE = 1e-6  # relative change of drag and C_A from one sweep to the next
# The density scale height gives T / (1 - dlnT/dlnp), not T. This allows for the unknown lapse.
BOUNDARY_UNCERTAINTY = 0.2

WIND_WAVES = 8
WIND_TERMS = 4 * WIND_WAVES  # a sine and a cosine of each wave, north and east

# The sigma of log density at the middle of a gap one scale height deep. It grows as depth^1.5, as
# it does when the lapse rate wanders by 0.15 in a scale height.
GAP_UNCERTAINTY = 0.03


class DirectResult(Reconstruction):
    """The profile, whose `.variance` is its error budget, and the noise that was used."""

    noise: SensorNoise


class Direct(eqx.Module):
    """The direct method on one record, at any value of its errors."""

    entry: Entry
    motion: Motion
    noise: SensorNoise
    signal: Signal

    def __init__(self, entry: Entry, motion: Motion, learn_noise: bool) -> None:
        record = motion.record
        time, readings = jnp.asarray(record.time), jnp.asarray(record.deceleration)
        noise = SensorNoise(record.noise, record.relative_noise)
        self.noise = estimate_noise(time, readings, record.noise) if learn_noise else noise
        self.entry, self.motion = entry, motion
        self.signal = survey(readings, self.noise.floor)

    def no_errors(self) -> Errors:
        sizes = {"entry_state": 6, "upper_boundary": 1} | self.motion.error_sizes()
        sizes["aerodynamics"] = self.entry.vehicle.aerodynamics.error_count
        if self.entry.wind_std is not None:
            sizes["wind"] = WIND_TERMS
        return {source: jnp.zeros(size) for source, size in sizes.items()}

    def with_error_bars(self) -> DirectResult:
        """Solve, and differentiate by all the errors."""
        solution, converged = self.solve()

        def columns(errors: Errors) -> tuple[Columns, Columns]:
            track = self._track(errors, solution)
            air = jax.lax.fori_loop(
                0, DERIVATIVE_SWEEPS, lambda _, last: self._sweep(track, last, errors), solution
            )
            values = self.columns(air, errors, track.alpha)
            return values, values

        effects, mean = jax.jacfwd(columns, has_aux=True)(self.no_errors())
        variance = {
            source: {name: jnp.sum(effects[name][source] ** 2, axis=1) for name in mean}
            for source in self.no_errors()
        }
        std = {name: jnp.sqrt(sum(part[name] for part in variance.values())) for name in mean}
        time = jnp.asarray(self.motion.record.time)
        profile = make_profile(time, mean, std, self.signal.strong, converged, variance)
        return DirectResult(profile, self.noise)

    def columns(self, air: Solution, errors: Errors, alpha: Series | None = None) -> Columns:
        rows = (air.position, air.velocity, air.density, air.pressure, self._wind(errors, air))
        row = partial(profile_row, self.entry, errors["aerodynamics"])
        columns = jax.vmap(row)(jnp.asarray(self.motion.record.time), *rows, alpha)
        return {name: columns[name] for name in columns if not name.startswith("wind")}

    def solve(self) -> tuple[Solution, Bool[Array, ""]]:
        """Sweep until nothing changes, and say whether that happened."""
        errors = self.no_errors()
        track = self._track(errors, None)
        readings = track.readings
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
            new = self._sweep(track, old, errors)
            drag = jnp.abs(new.deceleration - old.deceleration) / jnp.max(new.deceleration)
            change = jnp.max(drag + jnp.abs(new.coefficient / old.coefficient - 1))
            return new, change, count + 1

        carry = (start, jnp.asarray(jnp.inf), jnp.asarray(0))
        solution, change, _ = jax.lax.while_loop(unsettled, again, carry)
        return solution, change <= TOLERANCE

    def _track(self, errors: Errors, air: Solution | None) -> Track:
        # This method cannot tell unsteady drag from noise.
        signal = self.signal.smoothed
        noise = jnp.hypot(self.noise.std(signal), self.entry.vehicle.unsteadiness * signal)
        return self.motion.track(self.entry, errors, noise, air, air and self._wind(errors, air))

    def _wind(self, errors: Errors, air: Solution) -> Wind:
        if self.entry.wind_std is None:
            return None
        return self.entry.wind_std * wind_profile(errors["wind"], air.smooth_pressure)

    def _sweep(self, track: Track, last: Solution, errors: Errors) -> Solution:
        """One turn of the outer loop, from the last turn's C_A and its drag in the gaps."""
        entry, signal, time = self.entry, self.signal, jnp.asarray(self.motion.record.time)
        entry = entry if track.alpha is None else at_angle(entry, Curve(time, track.alpha))
        vehicle, wind = entry.vehicle, self._wind(errors, last)
        read = ~jnp.isnan(track.readings)
        readings = jnp.where(read, track.readings, 0.0)
        position, velocity = track.fly(jnp.where(read, readings, last.deceleration), wind)
        airspeed = length(jax.vmap(air_velocity)(position, velocity, wind))
        sensitivity = vehicle.sensitivity(time, airspeed, last.coefficient)
        geopotential = jax.vmap(entry.planet.geopotential)(position)
        geopotential -= geopotential[signal.top]

        # The logarithm is expanded about the smoothed signal, where noise cannot bias it.
        log_level = jnp.log(signal.smoothed / sensitivity)
        log_density = log_level + readings / signal.smoothed - 1
        relative = self.noise.std(signal.smoothed) / signal.smoothed
        weights = signal.window / (relative**2 + 0.03**2)
        log_top, top_ratio = _fit_isothermal(geopotential, log_density, weights)
        top_ratio *= jnp.exp(BOUNDARY_UNCERTAINTY * errors["upper_boundary"][0])
        above = jnp.arange(time.size) < signal.top
        isothermal = jnp.exp(log_top - jnp.where(above, geopotential, 0.0) / top_ratio)

        bridged = _bridge(geopotential, log_density, read, track.gap_errors)
        smooth = jnp.where(
            above, isothermal, jnp.exp(jnp.where(signal.strong | ~read, bridged, log_level))
        )
        density = jnp.where(read, readings / sensitivity, smooth)
        rise = jax.vmap(geopotential_rate, (None, 0, 0))(entry.planet, position, velocity)
        weight = -integrate(time, density * rise)
        pressure = isothermal * top_ratio + jnp.where(above, 0.0, weight - weight[signal.top])

        # On the way back up, pressure is a small difference and can come out negative.
        positive = jnp.maximum(pressure, 0.1 * top_ratio * smooth)
        flow = jax.vmap(entry.flow)(time, position, airspeed, smooth, positive)
        coefficient = jax.vmap(vehicle.axial_coefficient, (0, None))(flow, errors["aerodynamics"])
        air = (density, pressure, smooth, positive)
        return Solution(position, velocity, density * sensitivity, coefficient, *air)


def wind_profile(sigmas: Float[Array, " terms"], pressure: Series) -> Float[Array, "steps 2"]:
    """The smoother's wind without a state, for a variance of one: waves in log pressure.

    They stand at even quantiles of the Matérn spectrum, which is Student's t of three degrees.
    """
    quantiles = 0.5 + (np.arange(WIND_WAVES) + 0.5) / (2 * WIND_WAVES)
    phase = jnp.log(pressure)[:, None] * stdtrit(3, quantiles) / (3**0.5 * WIND_MEMORY)
    return jnp.hstack([jnp.cos(phase), jnp.sin(phase)]) @ sigmas.reshape(-1, 2) / WIND_WAVES**0.5


def _fit_isothermal(
    geopotential: Series, log_density: Series, weights: Series
) -> tuple[Array, Array]:
    """The best isothermal layer: its log density at zero geopotential, and its p/rho."""
    weights = weights / jnp.sum(weights)
    centre = jnp.sum(weights * geopotential)
    offsets = geopotential - centre
    slope = jnp.sum(weights * offsets * log_density) / jnp.sum(weights * offsets**2)
    return jnp.sum(weights * log_density) - slope * centre, -1 / slope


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
