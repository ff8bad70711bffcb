"""The inertial unit of a strapdown case, and its attitude."""

import math

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._vehicle import read_coefficients
from jaxrecon.io import Column, InputError, Table
from jaxrecon.io.schema import Checks, TableFile
from jaxrecon.physics.aerodynamics import CoefficientTable
from jaxrecon.systems.entry import Entry, ImuRecord, Strapdown, integrate_rates

LONGEST_RATE_GAP = 3.5  # sample intervals: what is missed in a gap stays in the attitude for good


def read_strapdown(
    case: EntryCase, entry: Entry, clock: tuple[Table, np.ndarray], time: np.ndarray
) -> tuple[Strapdown, np.ndarray]:
    """The unit, and its attitude at each `time`."""
    sensor, gyro = case.accelerometer, case.gyro
    assert case.attitude is not None
    attitude, interval = _read_attitude(case, entry, clock, time)
    errors = {
        "accelerometer_bias": case.accelerometer_bias()[1],
        "gyro_bias": gyro.bias_uncertainty,
    }
    for triad, given in (("accelerometer", sensor), ("gyro", gyro)):
        errors[f"{triad}_scale"] = given.scale_uncertainty
        errors[f"{triad}_misalignment"] = given.misalignment_uncertainty
    unit = Strapdown(
        nose=("+" if sensor.sign < 0 else "-") + "xyz"[sensor.axial_index],  # type: ignore[arg-type]
        attitude_std=case.attitude.uncertainty,
        attitude_walk=gyro.noise * math.sqrt(interval),
        errors=errors,
        consider=[name for name in errors if getattr(case, name.partition("_")[0]).consider],
        lever_arm=sensor.lever_arm,
        normal_force=_normal_force(case, clock[0]),
    )
    return unit, attitude


def read_samples(
    case: EntryCase, file: TableFile, columns: dict[str, Column], time: str
) -> tuple[Table, np.ndarray]:
    """A table, and its rows that no other contradicts, as a half-received repeat does."""
    table = file.read(columns, time=time, repeats=True)
    same = np.diff(table.time) == 0
    single = ~(np.append(same, False) | np.append(False, same))
    if single.mean() < 0.9:  # the clock is too coarse, which the plain reader refuses
        file.read(columns, time=time)
    if same.any():
        note = f"{(~single).sum()} rows were left out, as they differ from another at the same time"
        case.origin.notes[f"{note}; the first is {table.where(single.argmin())}."] = None
    return table, single


def _source(case: EntryCase) -> tuple:
    """The name, file and time column of the table that gives the attitude's history."""
    assert case.attitude is not None
    section = case.gyro if case.gyro.rates else case.attitude
    name = "gyro.rates" if case.gyro.rates else "attitude.quaternion"
    return name, section.file or case.accelerometer.file, section.time or case.accelerometer.time


def _shares_file(case: EntryCase) -> bool:
    _, file, time = _source(case)
    return file is case.accelerometer.file and time == case.accelerometer.time


def attitude_columns(case: EntryCase, *, beside: bool = False) -> dict[str, Column]:
    """The columns that give the attitude; with `beside`, only those beside the forces."""
    if case.attitude is None or (beside and not _shares_file(case)):
        return {}
    names, unit = (case.gyro.rates, "rad/s") if case.gyro.rates else (case.attitude.quaternion, "")
    return {f"turn {k + 1}": Column(unit, name=name) for k, name in enumerate(names or ())}


def _read_attitude(
    case: EntryCase, entry: Entry, clock: tuple[Table, np.ndarray], wanted: np.ndarray
) -> tuple[np.ndarray, float]:
    """Quaternions from the IMU to inertial axes at the `wanted` times, and their own interval."""
    given, (key, file, time_column) = case.attitude, _source(case)
    assert given is not None
    columns = attitude_columns(case)
    table, single = clock if _shares_file(case) else read_samples(case, file, columns, time_column)
    values = np.column_stack([table[name] for name in columns])
    size = np.linalg.norm(values, axis=1)
    # Archives fill a lost quaternion with zeros. Only the rows that span the flight are needed.
    rows = np.flatnonzero(single & np.isfinite(size) & ((size > 0) | (given.initial is not None)))
    first = float(entry.time) if given.initial is not None else wanted[0]
    span = np.searchsorted(table.time[rows], [first, wanted[-1]])
    rows = rows[max(span[0] - 1, 0) : span[1] + 1]
    time, values = table.time[rows], values[rows]
    with Checks(case) as check:
        if check(
            table.dated == clock[0].dated, key, f"give its times as {clock[0].name} does"
        ) and check(rows.size > 2, key, f"{table.name} has no readings during the flight"):
            steps = np.diff(time)
            interval = float(np.median(steps))
            check(
                time[0] <= first + 1.01 * interval and time[-1] >= wanted[-1] - 1.01 * interval,
                key,
                f"runs from {time[0]:.15g} to {time[-1]:.15g} s, and must cover {first:.15g} to "
                f"{wanted[-1]:.15g} s",
            )
            longest = max(
                LONGEST_RATE_GAP * interval, 0 if given.initial else ImuRecord.longest_gap
            )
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
    between = Slerp(time, Rotation.from_quat(np.array(history)))
    return between(np.clip(wanted, time[0], time[-1])).as_quat(), interval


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
