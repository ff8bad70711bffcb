"""Checks that an entry makes physical sense: of its inputs, and of a first trajectory."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from scipy.ndimage import median_filter

from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.io import Table
from jaxrecon.io.schema import Checks
from jaxrecon.physics.aerodynamics import CoefficientTable, SphereCone
from jaxrecon.physics.planets import Curve
from jaxrecon.systems.entry import Aid, AxialRecord, Entry, ImuRecord, Profile

Columns = Mapping[str, np.ndarray]

SUSPECTS = "check the entry time and state, the units of the readings, and accelerometer.until"
FEWEST_SAMPLES = AxialRecord.fewest_rows
MISSED_DRAG = 0.05  # m/s^2 at a late first sample: a few tenths of a m/s have gone unrecorded
DOUBTFUL_ANGLE, IMPOSSIBLE_ANGLE = math.radians(30), math.radians(50)
LAYER = 0.5  # scale heights over which a lapse rate is taken
ADIABAT_MARGIN = 1.1  # assumed: cold gas has less heat capacity than its planet's constant says
VARYING = ("sensor_noise", "accelerometer_slow", "fine_structure", "unsteady_drag", "wind")
STRONG = 10.0  # sigmas
DEEPEST = 0.005  # of a radius below the ellipsoid: past any basin, and any probe's parachute


def check_entry(case: EntryCase, entry: Entry, check: Checks) -> None:
    """The entry state and the vehicle."""
    planet, state, vehicle = entry.planet, entry.state, entry.vehicle
    equator, pole = float(planet.equatorial_radius), float(planet.polar_radius)
    check(
        0.7 * equator < pole <= equator,
        "planet.polar_radius",
        "must be a little below the equatorial",
    )
    gravity = planet.gm / equator**2
    check(
        0.01 < gravity < 1000,
        "planet.gm",
        f"gives a gravity of {gravity:.3g} m/s^2: check its unit",
    )
    surface = 1 / math.hypot(math.cos(state.latitude) / equator, math.sin(state.latitude) / pole)
    altitude = float(state.radius) - surface
    key = "entry.radius" if case.entry.altitude is None else "entry.altitude"
    mix_up = "an altitude" if case.entry.altitude is None else "a radius"
    check(
        0 < altitude < 0.9 * surface,
        key,
        f"puts the entry at an altitude of {altitude / 1e3:.6g} km, where the planet's radius is "
        f"{surface / 1e3:.6g} km: is it {mix_up}, or in another unit?",
    )
    escape = math.sqrt(2 * planet.gm / surface)
    check(
        state.speed < 20 * escape,
        "entry.speed",
        f"is {state.speed:.6g} m/s, where escape speed is {escape:.0f} m/s: check its unit",
    )
    check(
        state.flight_path_angle < 0,
        "entry.flight_path_angle",
        f"is {math.degrees(state.flight_path_angle):.6g} deg, which is an ascending path: "
        "in descent the angle is negative",
    )
    mass = np.max(vehicle.mass.values if isinstance(vehicle.mass, Curve) else vehicle.mass)
    loading = mass / (math.pi / 4 * vehicle.diameter**2)
    check(
        0.5 < loading < 20_000,
        "vehicle",
        f"mass over area is {loading:.3g} kg/m^2, unlike any entry vehicle's: check their units",
    )
    if isinstance(cone := vehicle.aerodynamics, SphereCone):
        check(
            cone.bluntness * math.cos(cone.half_angle) <= 1,
            "aerodynamics.nose_radius",
            "is too large for a cone of this diameter and half angle",
        )
        check(
            abs(case.aerodynamics.angle_of_attack) <= cone.half_angle,
            "aerodynamics.angle_of_attack",
            "must not exceed the half angle; give a table instead of a shape",
        )


def check_readings(
    case: EntryCase,
    entry: Entry,
    table: Table,
    time: np.ndarray,
    deceleration: np.ndarray,
    check: Checks,
) -> None:
    """The axial deceleration from the entry time to the end."""
    sensor = case.accelerometer
    needed = FEWEST_SAMPLES * (sensor.average or 1)
    if not check(
        time.size >= needed,
        "entry.time" if sensor.until is None else "entry.time and accelerometer.until",
        f"only {time.size} readings lie in the flight, and {needed} are needed. The entry is at "
        f"{entry.time:.15g} s, and {table.name} runs from {table.time[0]:.15g} to "
        f"{table.time[-1]:.15g} s",
    ):
        return
    strong = np.sum(deceleration > STRONG * sensor.noise)
    negative = np.sum(deceleration < -STRONG * sensor.noise)
    lost = np.trapezoid(deceleration, time)
    if not check(
        lost > 0 or negative < FEWEST_SAMPLES / 2,
        "accelerometer.sign",
        f"the deceleration is mostly negative; set sign = {-sensor.sign} to make it positive",
    ) or not check(
        strong >= FEWEST_SAMPLES / 2,
        "accelerometer.noise",
        f"only {strong} readings stand {STRONG:g} times above it (the largest is "
        f"{deceleration.max():.3g} m/s^2): check both units, and the choice of column",
    ):
        return
    gravity = entry.planet.gm / entry.planet.polar_radius**2
    spin = abs(float(entry.planet.rotation_rate)) * entry.state.radius
    most = 1.1 * (entry.state.speed + spin + gravity * (time[-1] - entry.time))
    # A body may be let go slowly; but then it has little speed to lose.
    slow = entry.state.speed < 0.02 * math.sqrt(2 * gravity * entry.planet.polar_radius)
    check(
        lost < most,
        "entry.speed" if slow else "accelerometer.axial",
        f"the readings add up to {lost:.4g} m/s, more than a vehicle that enters at "
        f"{entry.state.speed:.4g} m/s can lose: check the units of speed, acceleration and time",
    )
    if (count := _plateau(time, deceleration, sensor.noise)) > 0:
        largest = (
            sensor.sign * deceleration.max() + case.accelerometer_bias()[0][sensor.axial_index]
        )
        check(
            False,
            "accelerometer.axial",
            f"{count} readings equal the largest, as from a saturated sensor. Set full_scale = "
            f'"{abs(largest):.10g} m/s^2" to treat them as a gap',
        )


def _plateau(time: np.ndarray, deceleration: np.ndarray, noise: float) -> int:
    """How many readings are clipped at the largest value, if any are."""
    peak = np.flatnonzero(deceleration == deceleration.max())
    levels = np.unique(deceleration)
    if peak.size < 4 or levels.size < 2:
        return peak.size if levels.size < 2 else 0
    # Rounding flattens a true peak too, but then the curve falls only a few steps nearby.
    first, last = time[peak[0]], time[peak[-1]]
    nearby = np.interp([first - (last - first) / 2, last + (last - first) / 2], time, deceleration)
    steep = levels[-1] - nearby.min() > 10 * max(np.diff(levels[-10:]).min(), noise)
    return peak.size if steep and peak.size > (peak[-1] - peak[0]) / 2 else 0


def check_samples(
    case: EntryCase,
    start: float,
    until: float,
    time: np.ndarray,
    deceleration: np.ndarray,
    aids: Mapping[str, Aid],
    check: Checks,
) -> None:
    """Where the readings drive the motion, what was not recorded is missing from it for good."""
    steps, axial = np.diff(time), case.attitude is None
    longest = max(ImuRecord.longest_gap, 4 * np.median(steps))
    cannot = "a strapdown reconstruction cannot cross that. Without [attitude], the axial one can"
    gaps = np.where(axial & (time[1:] <= until), 0, steps)
    check(
        gaps <= longest,
        "accelerometer",
        f"there is no usable sample for {gaps.max():.3g} s after {time[gaps.argmax()]:.15g} s, and "
        + ("after accelerometer.until nothing else gives the force" if axial else cannot),
    )
    first = np.median(deceleration[:9])
    check(
        axial or time[0] - start <= longest or first < MISSED_DRAG + 2 * case.accelerometer.noise,
        "accelerometer",
        f"the samples start {time[0] - start:.3g} s after entry, with the drag already at "
        f"{first:.3g} m/s^2, and {cannot}",
    )
    for name, aid in aids.items():
        times = np.asarray(aid.time)
        check(
            np.any((times >= start) & (times <= time[-1] + np.median(steps))),
            name,
            f"it reads from {times[0]:.15g} to {times[-1]:.15g} s, and the accelerometer's record "
            f"of the flight runs from {start:.15g} to {time[-1]:.15g} s",
        )


def check_direction(case: EntryCase, alpha: float) -> list[str]:
    """A mistaken convention for the attitude points the nose away from the flow."""
    words = (
        f"the nose points {math.degrees(alpha):.0f} deg from the velocity, on average under "
        "drag. Check attitude.order, attitude.inverse, attitude.frame, the order of "
        "accelerometer.axes, and the unit of any rates"
    )
    with Checks(case) as check:
        check(alpha < IMPOSSIBLE_ANGLE, "attitude", words)
    return [f"By the given attitude {words}."] if alpha > DOUBTFUL_ANGLE else []


def sudden_rise(record: AxialRecord) -> float | None:
    """When, if ever, a strong deceleration grows faster than any atmosphere could make it."""
    read = np.isfinite(record.deceleration)
    time, values = np.asarray(record.time)[read], np.asarray(record.deceleration)[read]
    later = np.interp(
        time + max((time[-1] - time[0]) / 200, np.median(np.diff(time))), time, values
    )
    falling = values < 0.7 * np.maximum.accumulate(values)
    jumps = falling & (values > 50 * record.noise) & (later > 1.8 * values)
    return float(time[jumps.argmax()]) if jumps.any() else None


def check_flight(
    case: EntryCase, entry: Entry, time: ArrayLike, columns: Mapping[str, Any]
) -> list[str]:
    """Refuse a first reconstruction that cannot be right, and warn of a doubtful one."""
    time, first = np.asarray(time), {name: np.asarray(column) for name, column in columns.items()}
    altitude, known = first["altitude"], np.isfinite(first["temperature"])
    with Checks(case) as check:
        below = altitude < -DEEPEST * entry.planet.equatorial_radius
        if not check(
            ~below,
            "entry",
            f"the trajectory is underground {time[below.argmax()] - entry.time:.4g} s "
            f"after entry: {SUSPECTS}",
        ) or not check(
            known.any() and 10 < np.median(first["temperature"][known]) < 5000,
            "entry",
            f"the drag does not grow with depth as in any atmosphere: {SUSPECTS}",
        ):
            return []
        along = {name: values[known] for name, values in {**first, "time": time}.items()}
        warnings = _check_shape(along, check)
        for key, axis, grid in _tables(entry):
            if axis == "alpha":
                along[axis] = np.full(known.sum(), entry.vehicle.angle_of_attack)
            share, words = _uncovered(axis, np.asarray(grid), along[axis])
            if check(share <= (0.1 if axis == "time" else 0.5), key, words) and share > 0.005:
                warnings.append(f"{key} {words}. Its end values were used there.")
    if isinstance(entry.vehicle.aerodynamics, SphereCone) and along["mach"].min() < 1.5:
        warnings.append(
            f"The flight slows to Mach {along['mach'].min():.2g}. Below Mach 1.5 the sphere-cone "
            "model is only a rough guide: give a table of C_A, or end the record earlier."
        )
    depth = np.abs(np.diff(np.log(along["pressure"])))
    if depth.size and np.median(depth[: max(3, depth.size // 10)]) > 0.7:
        warnings.append(
            "The readings are nearly a scale height apart, too coarse to trust the bands."
        )
    return warnings


def _check_shape(along: Columns, check: Checks) -> list[str]:
    """Density must grow with depth, and temperature change more slowly than pressure."""
    heights, warnings = along["altitude"] / 1e3, []
    density, temperature = (
        median_filter(along[name], 9, mode="nearest") for name in ("density", "temperature")
    )
    deepest = along["altitude"] <= np.minimum.accumulate(along["altitude"])
    thinning = deepest & (density < 0.5 * np.maximum.accumulate(density))
    check(
        ~thinning,
        "accelerometer.axial",
        f"the air comes out thinner with depth below {heights[thinning.argmax()]:.4g} km, as "
        f"when the readings are too small for this speed: {SUSPECTS}",
    )
    log_pressure, log_temperature = np.log([along["pressure"][deepest], temperature[deepest]])
    above = np.interp(log_pressure - 0.5, np.maximum.accumulate(log_pressure), log_temperature)
    if (wild := np.abs(log_temperature - above) > 0.5).any():
        warnings.append(
            f"Near {heights[deepest][wild.argmax()]:.4g} km the temperature changes faster "
            f"than in any known atmosphere: {SUSPECTS}."
        )
    return warnings


def impossibilities(entry: Entry, profile: Profile) -> list[str]:
    """Why no atmosphere can be like this profile, even allowing for three of its sigmas.

    Air that warms with depth faster than its adiabat overturns. The opposite limit is assumed:
    in no measured thermosphere does temperature fall as fast as pressure rises.
    """
    altitude = profile.mean["altitude"]
    rows = np.isfinite(profile.mean["temperature"]) & (altitude <= np.minimum.accumulate(altitude))
    if not rows.any():
        return []
    temperature = median_filter(profile.mean["temperature"][rows], 5, mode="nearest")
    depth = np.maximum.accumulate(np.log(profile.mean["pressure"][rows]))

    def ends(values: np.ndarray) -> np.ndarray:
        return np.stack([values, np.interp(depth - LAYER, depth, values)]) / LAYER

    lapse, variance = np.subtract(*ends(np.log(temperature))), 0.0
    for source, parts in (profile.variance or {}).items():
        here, above = ends(np.sqrt(np.maximum(parts["temperature"][rows], 0)) / temperature)
        # A constant error moves both ends of a layer together.
        variance += here**2 + above**2 if source in VARYING else (here - above) ** 2
    doubt = 3 * np.sqrt(variance)
    adiabat = 1 - 1 / float(entry.planet.gas.heat_capacity_ratio)
    wrong = (lapse - doubt > ADIABAT_MARGIN * adiabat) | (lapse + doubt < -1)
    return [
        f"No atmosphere can be like this: near {altitude[rows][row] / 1e3:.3g} km, dlnT/dlnp is "
        f"{lapse[row]:.2g}, and the adiabat's is {adiabat:.2g}. Check the entry state and its "
        "frame, the lift, and accelerometer.until."
        for row in np.flatnonzero(wrong)[-1:]
    ]


def bias_taken_for_air(record: AxialRecord, noise: float) -> list[str]:
    """The smoother starts from air that explains such an offset, and may never give it up."""
    first = np.median(np.asarray(record.deceleration)[np.isfinite(record.deceleration)][:9])
    if not 5 * noise < first < 4 * record.bias_std:
        return []
    return [
        f"The first readings, of {first:.2g} m/s^2, may be a bias, which the smoother takes for "
        "air. Give that offset as the value of accelerometer.bias, or use the direct method."
    ]


def _tables(entry: Entry) -> Iterator[tuple[str, str, np.ndarray]]:
    if isinstance(table := entry.vehicle.aerodynamics, CoefficientTable):
        for axis, grid in zip(table.axes, table.grids, strict=True):
            yield "aerodynamics.table", axis, np.asarray(grid)
    if isinstance(mass := entry.vehicle.mass, Curve):
        yield "vehicle.mass_table", "time", np.asarray(mass.points)
    if isinstance(molar_mass := entry.planet.gas.molar_mass, Curve):
        yield "planet.molar_mass_table", "altitude", np.asarray(molar_mass.points)


def _uncovered(axis: str, grid: np.ndarray, flown: np.ndarray) -> tuple[float, str]:
    """The share of the profile that lies beyond a table's ends, and the same in words."""
    low, high = grid[0], grid[-1]
    # Coefficients level off in hypersonic, continuum and free-molecular flow.
    open_above = (axis == "mach" and high >= 10) or (axis == "knudsen" and high >= 10)
    open_below = axis == "knudsen" and low <= 1e-3
    share = np.mean(((flown < low) & (not open_below)) | ((flown > high) & (not open_above)))
    unit = {"time": " s", "speed": " m/s", "altitude": " m", "alpha": " rad"}.get(axis, "")
    digits = 12 if axis == "time" else 4
    return float(share), (
        f"does not cover {share:.0%} of the flight: its {axis} runs from {low:.{digits}g} to "
        f"{high:.{digits}g}{unit}, and the flight's from {flown.min():.{digits}g} to "
        f"{flown.max():.{digits}g}{unit}"
    )
