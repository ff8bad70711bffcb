"""From a case and its files to the arrays of `jaxrecon.systems.entry`."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxrecon.cases._fields import Quantity, TableFile
from jaxrecon.cases._kind import Checks
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sense import check_entry, check_readings, sudden_rise
from jaxrecon.io import Column, InputError, Table
from jaxrecon.io._errors import quoted
from jaxrecon.physics.aerodynamics import Aerodynamics, CoefficientTable, SphereCone
from jaxrecon.physics.planets import Curve
from jaxrecon.systems.entry import Entry, Record, Vehicle, make_record
from jaxrecon.systems.entry._record import find_spikes

AXIS_UNITS = {"time": "s", "speed": "m/s", "mach": "", "knudsen": "", "alpha": "deg"}


@dataclass
class Remarks:
    """What a reader of the result must be told."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    rejected: dict[str, np.ndarray] = field(default_factory=dict)  # columns of readings left out


def read_case(case: EntryCase) -> tuple[Entry, Record, Remarks]:
    """Read the case's files, and refuse whatever makes no physical sense."""
    sensor, remarks = case.accelerometer, Remarks()
    table = sensor.file.read({"axial": Column("m/s^2", name=sensor.axial)}, time=sensor.time)
    entry = build_entry(case, table, remarks)
    start = float(entry.time)
    end = math.inf if sensor.until is None else table.seconds(sensor.until, "accelerometer.until")
    # Times that agree to rounding are one time, whichever way the two were parsed.
    time = np.where(np.abs(table.time - start) <= 4 * np.spacing(abs(start)), start, table.time)
    used = (time >= start) & (time <= end + 4 * np.spacing(np.abs(time)))
    time, raw = time[used], table["axial"][used]
    deceleration = sensor.sign * (raw - sensor.bias.value)
    clipped = np.abs(raw) >= (sensor.full_scale or math.inf) * (1 - 1e-9)
    spikes = find_spikes(np.where(clipped, np.nan, sensor.sign * raw), sensor.noise)
    kept = np.where(clipped | spikes, np.nan, deceleration)

    with Checks(case) as check:
        check_entry(case, entry, check)
        check_readings(case, entry, table, time, kept, check)
    record = make_record(
        start,
        time,
        kept,
        sensor.noise,
        relative_noise=sensor.relative_noise,
        bias_std=sensor.bias.std,
        average=sensor.average,
    )

    if (left_out := clipped | spikes).any():
        remarks.rejected = {
            "time_s": time[left_out],
            "deceleration_m_s2": deceleration[left_out],
            "reason": np.where(clipped[left_out], "saturated", "spike"),
        }
        remarks.notes.append(
            f"Readings left out: {clipped.sum()} saturated, and {spikes.sum()} far from their "
            "neighbours. They are listed in rejected.csv."
        )
    if record.averaged > 1:
        remarks.notes.append(f"Each row is the mean of {record.averaged} samples.")
    if (when := sudden_rise(record)) is not None:
        remarks.warnings.append(
            f"The deceleration jumps at {when:.15g} s. If a parachute opened then, end the record "
            "with accelerometer.until: what follows is not atmosphere."
        )
    if case.aerodynamics.lift_to_drag is None:
        remarks.notes.append(
            "The case gives no lift_to_drag, so zero lift was assumed, and the bands do not allow "
            "for any."
        )
    if entry.wind_std is None:
        remarks.notes.append("The air was assumed to turn with the planet, without winds.")
    return entry, record, remarks


def build_entry(case: EntryCase, clock: Table, remarks: Remarks) -> Entry:
    """The planet, vehicle and entry state, with their times on the clock of the table `clock`."""
    planet, given = case.planet.build(), case.aerodynamics
    mass = case.vehicle.mass or Quantity(math.nan)
    # Mass and C_A enter as one ratio, so the error of one is an error of the other.
    uncertainty = math.hypot(given.uncertainty, mass.std and mass.std / mass.value)
    if "uncertainty" not in given.model_fields_set:
        remarks.notes.append("The case gives no uncertainty of C_A, so 5% was assumed.")
    lift = given.lift_to_drag or Quantity(0.0)
    vehicle = Vehicle(
        mass=mass.value
        if case.vehicle.mass_table is None
        else _mass(case.vehicle.mass_table, clock),
        diameter=case.vehicle.base_diameter,
        aerodynamics=_aerodynamics(case, clock, uncertainty),
        lift_to_drag=lift.value,
        lift_to_drag_std=lift.std,
        angle_of_attack=abs(given.angle_of_attack),
        unsteadiness=given.unsteadiness,
    )
    state, std = case.entry.build(planet)
    if not any(std):
        remarks.notes.append("The entry state has no sigmas, so the bands take it as exact.")
    time = clock.seconds(case.entry.time, "entry.time")
    wind_std = case.atmosphere.wind_uncertainty
    return Entry(planet, vehicle, time, state, std, case.entry.frame, wind_std)


def _mass(file: TableFile, clock: Table) -> Curve:
    table = file.read({"mass": Column("kg", gaps=False)}, time="time")
    _same_clock(table, clock)
    if (wrong := table["mass"] <= 0).any():
        raise InputError(f"{table.where(int(wrong.argmax()))}: mass must be positive")
    return Curve(table.time, table["mass"])


def _aerodynamics(case: EntryCase, clock: Table, uncertainty: float) -> Aerodynamics:
    given = case.aerodynamics
    if given.table is not None:
        return read_coefficients(given.table, clock, uncertainty)
    if given.ca is not None:
        return CoefficientTable((), (), given.ca, uncertainty)
    assert given.half_angle is not None and given.nose_radius is not None
    bluntness = 2 * given.nose_radius / case.vehicle.base_diameter
    return SphereCone(given.half_angle, bluntness, uncertainty)


def read_coefficients(
    file: TableFile, clock: Table, uncertainty: float, name: str = "ca"
) -> CoefficientTable:
    """A coefficient against one axis or a full grid of several, with a row for each point."""
    columns = {name: Column("", gaps=False)} | {
        axis: Column(unit, required=False, gaps=False)
        for axis, unit in AXIS_UNITS.items()
        if axis != "time"
    }
    try:
        table = file.read(columns, time="time", repeats=True)
        points = {"time": table.time}
        _same_clock(table, clock)
    except InputError as error:
        if not any(f"has no column {quoted('time')}" in problem for problem in error.problems):
            raise
        table, points = file.read(columns), {}
    points |= {axis: table[axis] for axis in AXIS_UNITS if axis in table}
    values = table[name]
    if (wrong := (values < 0) | (values >= 5) | ((values == 0) & (name == "ca"))).any():
        row = wrong.argmax()
        raise InputError(
            f"{table.where(row)}: {name} is {values[row]:g}, and must lie between 0 and 5"
        )
    if "knudsen" in points and (wrong := points["knudsen"] <= 0).any():
        raise InputError(
            f"{table.where(wrong.argmax())}: knudsen must be positive, as it is interpolated in "
            "logarithms; write 1e-6 for the continuum"
        )
    points = {axis: column for axis, column in points.items() if np.ptp(column) > 0}
    if not points:
        if np.ptp(values) > 0:
            raise InputError(
                f"{table.name}: {name} varies, and needs a column of {', '.join(AXIS_UNITS)}"
            )
        return CoefficientTable((), (), values[0], uncertainty)

    grids, places = zip(*(np.unique(c, return_inverse=True) for c in points.values()), strict=True)
    shape = tuple(grid.size for grid in grids)
    if math.prod(shape) > len(set(zip(*places, strict=True))):
        raise InputError(
            f"{table.name}: the rows do not fill a grid of {' by '.join(points)}. Give {name} "
            "at every combination, or keep only the column that it should follow"
        )
    grid = np.empty(shape)
    grid[places] = values
    if (wrong := grid[places] != values).any():
        raise InputError(
            f"{table.where(wrong.argmax())}: another row gives another {name} at this point"
        )
    return CoefficientTable(tuple(points), grids, grid, uncertainty)


def _same_clock(table: Table, clock: Table) -> None:
    if table.dated != clock.dated:
        raise InputError(f"{table.name}: give times as {clock.name} does, both as dates or seconds")
