"""From a case's files to the record that the filter runs on."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxrecon.cases.airdata._checks import check_imu, check_path, check_readings, check_tables
from jaxrecon.cases.airdata._navigation import navigation_at, read_navigation
from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.cases.airdata._setup import read_setup
from jaxrecon.io import Column, InputError, Table
from jaxrecon.io.schema import Checks, TableFile
from jaxrecon.model import At, as_arrays
from jaxrecon.systems.airdata import (
    AirDataRecord,
    Firings,
    ImuSamples,
    Setup,
    aerodynamic_loads,
    air_data,
    build,
)

MAX_STEPS = 10_000  # the smoother keeps about 200 kB for each
_STEP = 0.125  # s, where no pressures set the filter's times
_SIGNAL = 10.0  # a reading is of use once it is expected to be this many times its noise
_LEAST_STEPS = 10
_LONGEST_NAVIGATION_STEP = 5.0  # s


class Flight(NamedTuple):
    setup: Setup
    record: AirDataRecord
    warnings: list[str]
    notes: list[str]


def read_flight(case: AirDataCase, method: Any) -> Flight:
    """Read, align and check everything that the method needs."""
    setup, navigation = read_setup(case, method), read_navigation(case)
    warnings: list[str] = []
    notes: list[str] = []
    pressures = None
    if case.pressures is not None:
        columns = {port.name: Column("Pa") for port in case.pressures.ports}
        pressures = _on_clock(case.pressures.file.read(columns, time="time"), navigation)
    time = _times(case, navigation, pressures, warnings)
    solution, turning = navigation_at(case, navigation, time)

    readings, loads = None, None
    if setup.ports is not None and pressures is not None:
        rows = np.minimum(np.searchsorted(pressures.time, time), len(pressures) - 1)
        columns_read = np.column_stack([pressures[name][rows] for name in setup.ports.names])
        readings = np.where((pressures.time[rows] == time)[:, None], columns_read, np.nan)
        readings[case.keys_for("pressures").left_out(time)] = np.nan
    if setup.vehicle is not None:
        imu = _imu(case, navigation)
        check_imu(case, imu, time, turning)
        loads = aerodynamic_loads(setup.vehicle, imu, time, _firings(case, navigation))
        left_out = case.keys_for("loads").left_out(time)[:, None]
        loads = replace(loads, value=jax.numpy.where(left_out, np.nan, loads.value))
        if case.jets is None:
            notes.append("No jets are given, so all force and moment is taken to be aerodynamic.")

    record = AirDataRecord(time, solution, readings, loads)
    air, expected = jax.device_get(_expectation(*as_arrays((setup, record)), method))
    start = int(_has_signal(setup, record, expected).argmax()) if not case.navigation.start else 0
    record, air, expected = jax.tree.map(lambda rows: rows[start:], (record, air, expected))
    if start:
        notes.append(f"The run starts at {time[start]:.15g} s, where the air can first be felt.")
    with Checks(case) as check:
        if check_path(check, setup, record, air):
            check_tables(check, setup, air)
            warnings += check_readings(check, setup, record, expected)
    return Flight(setup, record, warnings, notes)


@eqx.filter_jit
def _expectation(setup: Setup, record: AirDataRecord, method: Any) -> tuple[dict, dict]:
    """The air data, and each sensor's readings, if the prior atmosphere were the truth."""
    model, data = build(setup, record, method)

    def expected(air: jax.Array, at: At) -> tuple[dict, dict]:
        x = model.prior.mean | {"log_density": air[0], "log_pressure": air[1]}
        return air_data(x, at), {name: s.measure(x, at) for name, s in model.sensors.items()}

    profile = setup.prior.profile(data.inputs["altitude"])
    return jax.vmap(expected)(profile, At(data.time, 0 * data.time, data.inputs))


def _times(
    case: AirDataCase, navigation: Table, pressures: Table | None, warnings: list[str]
) -> np.ndarray:
    """The pressures' times within the window, with any gap in them filled evenly."""
    first, last = navigation.time[[0, -1]]
    with Checks(case) as check:
        bounds = {"start": first, "until": last}
        for key, moment in case.navigation.given("start", "until").items():
            bounds[key] = navigation.seconds(moment, f"navigation.{key}")
            message = f"is outside {navigation.name}, which runs from {first:.15g} to {last:.15g} s"
            check(first <= bounds[key] <= last, f"navigation.{key}", message)
    first, last = bounds.values()
    if pressures is None:
        step, known = _STEP, np.array([first, first + _STEP * ((last - first) // _STEP)])
    else:
        known = pressures.time[(pressures.time >= first) & (pressures.time <= last)]
        if known.size < _LEAST_STEPS:
            raise InputError(
                f"{pressures.name}: has {known.size} rows between {first:.15g} and {last:.15g} s, "
                "the times to be reconstructed; is it on the navigation's clock?"
            )
        step = float(np.median(np.diff(known)))
    strides = np.append(0, np.maximum(np.round(np.diff(known) / step), 1).cumsum())
    if not _LEAST_STEPS <= strides[-1] + 1 <= MAX_STEPS:
        raise InputError(
            f"{case.path.name}: the flight takes {strides[-1] + 1:.0f} steps of {step:.3g} s, and "
            f"must take {_LEAST_STEPS} to {MAX_STEPS}; check the unit of time, set "
            "navigation.start and navigation.until, or average the pressures"
        )
    spans = np.diff(navigation.time)
    widest = spans[(navigation.time[1:] > known[0]) & (navigation.time[:-1] < known[-1])].max()
    if widest > _LONGEST_NAVIGATION_STEP:
        raise InputError(f"{navigation.name}: has a gap of {widest:.3g} s, too long to bridge")
    if widest > 2.5 * step:
        warnings.append(
            f"{navigation.name} has rows up to {widest:.3g} s apart. Attitude motion faster than "
            "that is lost, and shows up as wind."
        )
    return np.interp(np.arange(strides[-1] + 1), strides, known)


def _imu(case: AirDataCase, navigation: Table) -> ImuSamples:
    section = case.imu
    assert section is not None
    table, values = _vectors(section.file, navigation, acceleration="m/s^2", rate="rad/s")
    if len(table) < _LEAST_STEPS:
        raise InputError(f"{table.name}: has only {len(table)} rows")
    noise = section.acceleration_noise, section.rate_noise
    return ImuSamples(table.time, values[:, :3], values[:, 3:], *noise, np.array(section.lever_arm))


def _firings(case: AirDataCase, navigation: Table) -> Firings | None:
    if case.jets is None:
        return None
    table, values = _vectors(case.jets.file, navigation, force="N", moment="N m")
    if (gaps := np.isnan(values).any(axis=1)).any():
        raise InputError(f"{table.where(int(gaps.argmax()))}: lacks a value; write 0 for no thrust")
    return Firings(table.time, values[:, :3], values[:, 3:], **case.jets.given("uncertainty"))


def _vectors(file: TableFile, navigation: Table, **units: str) -> tuple[Table, np.ndarray]:
    columns = {f"{name}_{axis}": unit for name, unit in units.items() for axis in "xyz"}
    table = _on_clock(file.read(columns, time="time"), navigation)
    return table, np.column_stack([table[name] for name in columns])


def _on_clock(table: Table, navigation: Table) -> Table:
    if table.dated != navigation.dated:
        raise InputError(
            f"{table.name} and {navigation.name}: one has dates and the other seconds; "
            "give both in the same form"
        )
    return table


def _has_signal(setup: Setup, record: AirDataRecord, expected: dict[str, np.ndarray]) -> np.ndarray:
    felt = np.zeros(np.size(record.time), bool)
    if setup.ports is not None:
        floor = np.hypot(setup.ports.noise, setup.ports.bias_std)
        felt |= (expected["pressures"] > _SIGNAL * floor).any(axis=1)
    if record.loads is not None:
        felt |= np.abs(expected["loads"][:, 0]) > _SIGNAL * np.median(record.loads.std[:, 0])
    return felt
