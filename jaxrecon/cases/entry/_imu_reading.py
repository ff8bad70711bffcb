"""From a strapdown case and its files to the arrays of `jaxrecon.systems.entry`."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from jaxrecon.cases._kind import Checks
from jaxrecon.cases.entry._aid_reading import read_aids
from jaxrecon.cases.entry._imu_sense import Sketch, check_direction, check_samples, sketch
from jaxrecon.cases.entry._reading import Remarks, build_entry, read_coefficients
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sense import check_entry, check_readings, sudden_rise
from jaxrecon.io import Column, InputError, Table
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.systems.entry import (
    Aid,
    Entry,
    ImuRecord,
    Strapdown,
    integrate_rates,
    make_imu_record,
)
from jaxrecon.systems.entry._attitude import resample
from jaxrecon.systems.entry._imu_record import LONGEST_GAP
from jaxrecon.systems.entry._record import find_spikes
from jaxrecon.systems.entry._setup import at_angle
from jaxrecon.systems.entry._strapdown_setup import ACCELEROMETER_ERRORS, GYRO_ERRORS, Nose

NOSES: dict[int, tuple[Nose, ...]] = {-1: ("+x", "+y", "+z"), 1: ("-x", "-y", "-z")}  # by sign
JET_JOLT = 0.05  # rad/s^2; through the lever arm it makes short pulses that are not spikes
LONGEST_RATE_GAP = 3.5  # sample intervals: what is missed in a gap stays in the attitude for good


class Inertial(NamedTuple):
    """A strapdown case, read and checked."""

    entry: Entry
    unit: Strapdown
    record: ImuRecord
    aids: dict[str, Aid]
    sketch: Sketch
    remarks: Remarks


def read_inertial(case: EntryCase, *, aided: bool) -> Inertial:
    """Read the case's files, and refuse whatever makes no physical sense."""
    sensor, remarks = case.accelerometer, Remarks()
    assert sensor.axes is not None
    columns = {
        axis: Column("m/s^2", name=name) for axis, name in zip("xyz", sensor.axes, strict=True)
    }
    beside = _attitude_columns(case) if _shares_file(case) else {}
    table = sensor.file.read(columns | beside, time=sensor.time)
    entry = build_entry(case, table, remarks)
    start = float(entry.time)
    until = None if sensor.until is None else table.seconds(sensor.until, "accelerometer.until")
    aids = read_aids(case, entry, table) if aided else {}
    ends = [math.inf if until is None else until, *(np.max(aid.time) for aid in aids.values())]
    end = max(ends) + 4 * np.spacing(abs(table.time[-1]))

    # Times that agree to rounding are one time, whichever way the two were parsed.
    time = np.where(np.abs(table.time - start) <= 4 * np.spacing(abs(start)), start, table.time)
    used = (time >= start) & (time <= end)
    time, force = time[used], np.column_stack([table[axis][used] for axis in "xyz"])
    flying, axial = time <= min(ends[0] + 4 * np.spacing(abs(start)), end), sensor.axial_index
    force[_unusable(case, time, force, flying, remarks)] = np.nan
    force[:, axial] -= sensor.bias.value
    read = np.isfinite(force).all(axis=1)
    time, force, flying = time[read], force[read], flying[read]
    deceleration = sensor.sign * force[:, axial]
    with Checks(case) as check:
        check_entry(case, entry, check)
        check_readings(case, entry, table, time[flying], deceleration[flying], check)
    with Checks(case) as check:
        check_samples(case, start, time, deceleration, aids, check)

    attitude, interval = _read_attitude(case, entry, table, time)
    unit = _unit(case, table, interval)
    record = make_imu_record(
        entry,
        unit,
        time,
        force,
        attitude,
        sensor.noise,
        relative_noise=sensor.relative_noise,
        until=time[flying][-1],
        average=sensor.average,
    )
    record = jax.device_get(record)
    rough = sketch(entry, unit, record)
    remarks.warnings += check_direction(case, rough)
    _remark(case, record, remarks)
    return Inertial(at_angle(entry, rough.alpha), unit, record, aids, rough, remarks)


def _unusable(
    case: EntryCase, time: np.ndarray, force: np.ndarray, flying: np.ndarray, remarks: Remarks
) -> np.ndarray:
    """Samples that are saturated or wild on any axis. Shocks after `until` are real."""
    sensor = case.accelerometer
    clipped = np.any(np.abs(force) >= (sensor.full_scale or math.inf) * (1 - 1e-9), axis=1)
    deceleration = np.where(clipped | ~flying, np.nan, sensor.sign * force[:, sensor.axial_index])
    noise = sensor.noise + JET_JOLT * math.hypot(*sensor.lever_arm)
    spikes = find_spikes(deceleration, noise) | (~flying & ~force.any(axis=1))
    for lateral in np.delete(force, sensor.axial_index, axis=1).T:
        spikes |= find_spikes(deceleration + lateral, noise)  # alone, it may rightly be zero
    if (left_out := clipped | spikes).any():
        remarks.rejected = {"time_s": time[left_out]}
        remarks.rejected |= {f"{axis}_m_s2": force[left_out, k] for k, axis in enumerate("xyz")}
        remarks.rejected["reason"] = np.where(clipped[left_out], "saturated", "spike")
        remarks.notes.append(
            f"Samples left out: {clipped.sum()} saturated, and {spikes.sum()} far from their "
            "neighbours. They are listed in rejected.csv."
        )
    return left_out


def _source(case: EntryCase) -> tuple:
    """The name, file and time column of the table that gives the attitude's history."""
    assert case.attitude is not None
    section = case.gyro if case.gyro.rates else case.attitude
    name = "gyro.rates" if case.gyro.rates else "attitude.quaternion"
    return name, section.file or case.accelerometer.file, section.time or case.accelerometer.time


def _shares_file(case: EntryCase) -> bool:
    _, file, time = _source(case)
    return file is case.accelerometer.file and time == case.accelerometer.time


def _attitude_columns(case: EntryCase) -> dict[str, Column]:
    assert case.attitude is not None
    names, unit = (case.gyro.rates, "rad/s") if case.gyro.rates else (case.attitude.quaternion, "")
    return {f"turn {k + 1}": Column(unit, name=name) for k, name in enumerate(names or ())}


def _read_attitude(
    case: EntryCase, entry: Entry, clock: Table, wanted: np.ndarray
) -> tuple[np.ndarray, float]:
    """Quaternions from the IMU to inertial axes at the `wanted` times, and their own interval."""
    given, (key, file, time_column) = case.attitude, _source(case)
    assert given is not None
    columns = _attitude_columns(case)
    table = clock if _shares_file(case) else file.read(columns, time=time_column)
    values = np.column_stack([table[name] for name in columns])
    size = np.linalg.norm(values, axis=1)
    # Archives fill a lost quaternion with zeros. Only the rows that span the flight are needed.
    rows = np.flatnonzero(np.isfinite(size) & ((size > 0) | (given.initial is not None)))
    first = float(entry.time) if given.initial is not None else wanted[0]
    span = np.searchsorted(table.time[rows], [first, wanted[-1]])
    rows = rows[max(span[0] - 1, 0) : span[1] + 1]
    time, values = table.time[rows], values[rows]
    with Checks(case) as check:
        if check(table.dated == clock.dated, key, f"give its times as {clock.name} does") and check(
            rows.size > 2, key, f"{table.name} has no readings during the flight"
        ):
            steps = np.diff(time)
            interval = float(np.median(steps))
            check(
                time[0] <= first + 1.01 * interval and time[-1] >= wanted[-1] - 1.01 * interval,
                key,
                f"runs from {time[0]:.15g} to {time[-1]:.15g} s, and must cover {first:.15g} to "
                f"{wanted[-1]:.15g} s",
            )
            longest = max(LONGEST_RATE_GAP * interval, 0 if given.initial else LONGEST_GAP)
            check(
                steps <= longest,
                key,
                f"has a gap of {steps.max():.3g} s after {table.where(rows[steps.argmax()])}, "
                "across which the attitude is unknown",
            )
    if given.initial is None:
        if (wrong := np.abs(size[rows] - 1) > 1e-2).any():
            row = rows[wrong.argmax()]
            raise InputError(
                f"{table.where(row)}: the quaternion has length {size[row]:.4g}, not 1"
            )
        history = _to_inertial(case, entry, time, values)
    else:
        later = np.append(first, time[time > first])
        rates = np.column_stack([np.interp(later, time, rate) for rate in values.T])
        initial = _to_inertial(case, entry, later[:1], np.array([given.initial]))[0]
        time, history = later, integrate_rates(later, rates, initial)
    return np.asarray(resample(time, history, wanted)), interval


def _to_inertial(case: EntryCase, entry: Entry, time: np.ndarray, values: np.ndarray) -> np.ndarray:
    given = case.attitude
    assert given is not None
    attitude = Rotation.from_quat(values, scalar_first=given.order == "scalar-first")
    attitude = attitude.inv() if given.inverse else attitude
    if given.frame == "planet-fixed":
        spin = np.outer(entry.planet.rotation_rate * (time - entry.time), [0, 0, 1])
        attitude = Rotation.from_rotvec(spin) * attitude
    elif given.frame == "J2000":
        pole = np.array([given.pole_right_ascension, given.pole_declination], float)
        angles = [np.pi / 2 + pole[0], np.pi / 2 - pole[1], given.prime_meridian]
        attitude = Rotation.from_euler("ZXZ", angles).inv() * attitude
    return attitude.as_quat()


def _unit(case: EntryCase, clock: Table, interval: float) -> Strapdown:
    sensor, gyro = case.accelerometer, case.gyro
    assert case.attitude is not None
    sigmas = (
        *(sensor.bias.std, sensor.scale_uncertainty, sensor.misalignment_uncertainty),
        *(gyro.bias_uncertainty, gyro.scale_uncertainty, gyro.misalignment_uncertainty),
    )
    return Strapdown(
        nose=NOSES[sensor.sign][sensor.axial_index],
        attitude_std=case.attitude.uncertainty,
        attitude_walk=gyro.noise * math.sqrt(interval),
        errors=dict(zip(ACCELEROMETER_ERRORS + GYRO_ERRORS, sigmas, strict=True)),
        consider=ACCELEROMETER_ERRORS * sensor.consider + GYRO_ERRORS * gyro.consider,
        lever_arm=sensor.lever_arm,
        normal_force=_normal_force(case, clock),
    )


def _normal_force(case: EntryCase, clock: Table) -> CoefficientTable | None:
    if (given := case.normal_force) is None:
        return None
    if given.table is None:
        alpha = np.radians(np.arange(91.0))
        values = given.slope * np.sin(alpha) * np.cos(alpha)
        return CoefficientTable(("alpha",), (alpha,), values, given.uncertainty)
    table = read_coefficients(given.table, clock, given.uncertainty, "cn")
    with Checks(case) as check:
        if check(
            "alpha" in table.axes, "normal_force.table", "needs cn at several values of alpha"
        ):
            axis = table.axes.index("alpha")
            check(
                np.asarray(table.grids[axis])[0] == 0 and not np.take(table.values, 0, axis).any(),
                "normal_force.table",
                "must start from cn = 0 at alpha = 0, as alpha is the total angle of attack",
            )
    return table


def _remark(case: EntryCase, record: ImuRecord, remarks: Remarks) -> None:
    if record.axial.averaged > 1:
        remarks.notes.append(f"Each row is the mean of {record.axial.averaged} samples.")
    if (when := sudden_rise(record.axial)) is not None:
        remarks.warnings.append(
            f"The deceleration jumps at {when:.15g} s. If a parachute opened then, set "
            "accelerometer.until: what follows is not atmosphere."
        )
    if unused := {"lift_to_drag", "angle_of_attack"} & case.aerodynamics.model_fields_set:
        remarks.notes.append(
            f"The IMU measures {' and '.join(sorted(unused))}: the case's is not used."
        )
    if case.normal_force is None:
        remarks.notes.append(
            "The case has no [normal_force], so the angle of attack is the one between the nose "
            "and the velocity, and does not come from the force ratios."
        )
    if not (case.gyro.bias_uncertainty or case.gyro.noise):
        remarks.notes.append("The case gives no gyro errors, so the bands allow for no drift.")
    if case.atmosphere.wind_uncertainty is None:
        remarks.notes.append("The air was assumed to turn with the planet, without winds.")
