"""From a case and its files to the arrays of `jaxrecon.systems.entry`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrecon.cases import slow_error
from jaxrecon.cases.entry._checks import (
    STRONG,
    check_direction,
    check_entry,
    check_readings,
    check_samples,
    sudden_rise,
)
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sensor_table import SensorTable
from jaxrecon.cases.entry._strapdown import attitude_columns, read_samples, read_strapdown
from jaxrecon.cases.entry._vehicle import build_entry
from jaxrecon.io import Column, InputError, Table
from jaxrecon.io.schema import Checks, fold
from jaxrecon.physics.planets import PLANETS, value_at
from jaxrecon.systems.entry import (
    Aid,
    AxialRecord,
    Entry,
    ImuRecord,
    Strapdown,
    find_spikes,
    make_imu_record,
    make_record,
)

EARLY = (
    "The readings show drag before entry.time, and those readings are not used. To use them, give "
    "the entry state at an earlier time."
)
JET_JOLT = 0.05  # rad/s^2; through the lever arm it makes short pulses that are not spikes


@dataclass
class Remarks:
    """What a reader of the result must be told."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rejected: dict[str, np.ndarray] = field(default_factory=dict)  # columns of readings left out


class Inputs(NamedTuple):
    """A case, read and checked. Only a strapdown one has a `unit`."""

    entry: Entry
    record: AxialRecord | ImuRecord
    unit: Strapdown | None
    aids: dict[str, Aid]
    remarks: Remarks

    @property
    def axial(self) -> AxialRecord:
        return self.record.axial if isinstance(self.record, ImuRecord) else self.record


def read_case(case: EntryCase, *, aided: bool = True, command: str = "reconstruct") -> Inputs:
    """Read the case's files, and refuse whatever makes no physical sense."""
    sensor, remarks = case.accelerometer, Remarks()
    names = dict(zip("xyz", sensor.axes, strict=True)) if sensor.axes else {"axial": sensor.axial}
    columns = {key: Column("m/s^2", name=name) for key, name in names.items()}
    columns |= attitude_columns(case, beside=True)
    table, single = read_samples(case, sensor.file, columns, sensor.time)
    entry = build_entry(case, table)
    aids = {name: _aid(case, name, entry, table) for name in case.aids if aided}
    keys, (bias, bias_std) = case.keys_for("accelerometer"), case.accelerometer_bias()
    time = table.time - (keys.delay.value if keys.delay and not keys.delay.std else 0.0)

    # Times that agree to rounding are one time, whichever way the two were parsed.
    start, rounding = float(entry.time), 4 * np.spacing(np.abs(table.time).max())
    time = np.where(np.abs(time - start) <= rounding, start, time)
    until = math.inf if sensor.until is None else table.seconds(sensor.until, "accelerometer.until")
    end = max([until, *(np.max(aid.time) for aid in aids.values())])
    earlier = sensor.sign * (table[list(names)[sensor.axial_index]] - bias[sensor.axial_index])
    if np.sum(earlier[time < start][-10:] > STRONG * sensor.noise) > 5:
        remarks.warnings.append(EARLY)
    used = single & (time >= start) & (time <= end + rounding)
    time, force = time[used], np.column_stack([table[key][used] for key in names])
    flying = time <= until + rounding
    force[keys.left_out(table.time[used])] = np.nan
    force[_unusable(case, time, force, flying, remarks)] = np.nan
    force -= bias
    read = np.isfinite(force).all(axis=1)
    deceleration = sensor.sign * force[:, sensor.axial_index]

    with Checks(case) as check:
        check_entry(case, entry, check)
        check_readings(case, entry, table, time[read & flying], deceleration[read & flying], check)
    until = time[flying][-1]
    with Checks(case) as check:
        check_samples(case, start, until, time[read], deceleration[read], aids, check)
    rows = {"relative_noise": sensor.relative_noise, "average": sensor.average, "until": until}
    slow = slow_error(case, "accelerometer", command, (3,) if sensor.axes else ())
    record: Any
    if case.attitude is None:
        record = make_record(start, time, deceleration, sensor.noise, bias_std=bias_std[0], **rows)
        unit, record = None, replace(record, bias=bias[0], sign=sensor.sign, slow=slow)
    else:
        unit, attitude = read_strapdown(case, entry, (table, single), time[read])
        samples = (time[read], force[read], attitude, sensor.noise)
        record = jax.device_get(make_imu_record(entry, unit, *samples, **rows))
        record = replace(record, axial=replace(record.axial, bias=bias, slow=slow))
        # The typical angle of attack, which the tables of coefficients must cover.
        alpha = record.orientation(entry, unit)[0]
        entry = replace(entry, vehicle=replace(entry.vehicle, angle_of_attack=alpha))
        remarks.warnings += check_direction(case, alpha)
    inputs = Inputs(entry, record, unit, aids, remarks)
    _remark(case, inputs)
    return inputs


def _aid(case: EntryCase, name: str, entry: Entry, clock: Table) -> Aid:
    table, keys = case.aids[name], case.keys_for(name)
    bias, (delay, delay_std) = keys.bias, keys.delay or (0.0, 0.0)
    if bias and isinstance(table, SensorTable):
        if len(bias) > 1:
            raise InputError(f"sensors.{name}.bias: give one, as the sensor has one channel")
        table = table.model_copy(update={"bias": bias[0]})
    aid = table.aid(name, entry, clock)
    readings = np.where(keys.left_out(aid.time), np.nan, np.transpose(aid.readings)).T
    return replace(aid, readings=readings, delay=delay, delay_std=delay_std or None)


def _unusable(
    case: EntryCase, time: np.ndarray, force: np.ndarray, flying: np.ndarray, remarks: Remarks
) -> np.ndarray:
    """Samples that are saturated or wild on any axis. Shocks after `until` are real."""
    sensor, axial = case.accelerometer, force[:, case.accelerometer.axial_index]
    clipped = np.any(np.abs(force) >= (sensor.full_scale or math.inf) * (1 - 1e-9), axis=1)
    deceleration = np.where(clipped | ~flying, np.nan, sensor.sign * axial)
    noise = sensor.noise + JET_JOLT * math.hypot(*sensor.lever_arm)
    spikes = find_spikes(deceleration, noise) | (~flying & ~force.any(axis=1))
    for lateral in np.delete(force, sensor.axial_index, axis=1).T:
        spikes |= find_spikes(deceleration + lateral, noise)  # alone, it may rightly be zero
    if (left_out := clipped | spikes).any():
        columns = {"deceleration_m_s2": sensor.sign * (axial - case.accelerometer_bias()[0][0])}
        if sensor.axes:
            columns = {f"{axis}_m_s2": force[:, k] for k, axis in enumerate("xyz")}
        columns = {"time_s": time, **columns, "reason": np.where(clipped, "saturated", "spike")}
        remarks.rejected = {name: column[left_out] for name, column in columns.items()}
        remarks.notes.append(
            f"Readings left out: {clipped.sum()} saturated, and {spikes.sum()} far from their "
            "neighbours. They are listed in rejected.csv."
        )
    return left_out


def _remark(case: EntryCase, inputs: Inputs) -> None:
    entry, record, axial = inputs.entry, inputs.axial, inputs.unit is None
    given = case.aerodynamics.model_fields_set
    measured = " and ".join(sorted({"lift_to_drag", "angle_of_attack"} & given))
    notes = {
        f"Each row is the mean of {record.averaged} samples.": record.averaged > 1,
        "The case gives no uncertainty of C_A, so 5% was assumed.": "uncertainty" not in given,
        "The entry state has no sigmas, so the bands take it as exact.": not any(entry.state_std),
        "The air was assumed to turn with the planet, without winds.": entry.wind_std is None,
        "The case gives no lift_to_drag, so zero lift was assumed, and the bands do not allow for "
        "any.": axial and case.aerodynamics.lift_to_drag is None,
        "After accelerometer.until, the measured force was assumed to oppose the velocity through "
        "the air.": record.descent is not None,
        f"The IMU measures {measured}: the case's is not used.": not axial and measured,
        "The case has no [normal_force], so the angle of attack is the one between the nose and "
        "the velocity, and does not come from the force ratios.": not (axial or case.normal_force),
        "The case gives no gyro errors, so the bands allow for no drift.": not (
            axial or case.gyro.bias_uncertainty or case.gyro.noise
        ),
    }
    inputs.remarks.notes += [note for note, applies in notes.items() if applies]
    known, stated = PLANETS.get(fold(case.planet.name)), case.planet.molar_mass
    usual = float(value_at(known.gas.molar_mass, 0.0)) if known else None
    if usual and stated and abs(stated / usual - 1) > 0.2:
        inputs.remarks.warnings.append(
            f"planet.molar_mass is {1e3 * stated:.4g} g/mol, and this planet's is "
            f"{1e3 * usual:.4g}. Every temperature is in proportion to it."
        )
    if (when := sudden_rise(record)) is not None:
        inputs.remarks.warnings.append(
            f"The deceleration jumps at {when:.15g} s. If a parachute opened then, set "
            "accelerometer.until: what follows is not atmosphere."
        )
