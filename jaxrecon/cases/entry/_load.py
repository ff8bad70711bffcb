"""From an `entry` case to the problem that a command solves."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrecon.cases import Loaded
from jaxrecon.cases.entry._checks import check_flight
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.cases.entry._result import report
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sensor_table import SensorTable
from jaxrecon.io import InputError
from jaxrecon.io.schema import SensorKeys
from jaxrecon.model import Data
from jaxrecon.studies import Fit, Problem
from jaxrecon.systems.entry import Entry, ModelA, ModelB, ModelC, Strapdown, direct, entry_problem

SCORES = {"density": "%", "pressure": "%", "temperature": "K", "altitude": "m", "speed": "m/s"}
UNIT_ERRORS = {
    "accelerometer_bias": "m/s^2",
    "accelerometer_scale": "ppm",
    "accelerometer_misalignment": "mrad",
    "gyro_bias": "deg/h",
    "gyro_scale": "ppm",
    "gyro_misalignment": "mrad",
}


def load(case: EntryCase, method: str, command: str) -> Loaded:
    smoothed = method != "direct"
    learn = case.accelerometer.learn_noise or command == "tune"
    given = read_case(case, aided=smoothed, command=command if smoothed else "reconstruct")
    entry, record, unit, aids, remarks = given
    applied = _applied(case, smoothed)
    if case.aids and not smoothed:
        unused = ", ".join(f"[{name}]" for name in case.aids)
        remarks.warnings.append(f"The direct method does not use {unused}.")
    problem, first, more = _direct(entry, record, unit, learn), None, dict[str, Any]()
    if smoothed or command != "reconstruct":
        model: Any = {"A": ModelA, "B": ModelB, "C": ModelC}[case.atmosphere.model]
        air = model() if case.atmosphere.roughness is None else model(case.atmosphere.roughness)
        first = entry_problem(entry, record, unit=unit, aids=aids, air=air, learn_noise=learn)
        remarks.warnings += check_flight(case, entry, given.axial.time, first.first)
        if command == "montecarlo":
            flights = first.dispersions()
            remarks.notes.append(flights.description)
            truth = _Truth(flights, unit, air if smoothed else None, learn)
            problem = replace(first.stated() if smoothed else problem, truth=truth)
            more = {"scores": SCORES, "axis": ("Altitude [km]", flights.altitude / 1e3)}
        elif smoothed:
            first = first.refined() if learn else first
            problem = first.stated(free=learn)
        else:
            free = first.refined().stated(free=True)
            problem = replace(problem, model=first.free_settings, data=free.data, tuner=free.tuner)
    return Loaded(
        problem,
        partial(report, case, given, first if smoothed else None, learn),
        settings=partial(_settings, given.axial.averaged),
        units={"noise": "m/s^2"},
        errors=UNIT_ERRORS | {f"{name}_delay": "s" for name in aids},
        channels=dict.fromkeys([*UNIT_ERRORS, "accelerometer_slow"], "xyz") if unit else {},
        applied=applied,
        warnings=remarks.warnings,
        notes=remarks.notes,
        tuning_notes=["These values make the readings most likely along a first trajectory."],
        **more,
    )


def _applied(case: EntryCase, smoothed: bool) -> list[str]:
    """The shared keys that reading the case has dealt with."""
    keys, delay = ["bias", "leave_out", "slow_uncertainty"], case.keys_for("accelerometer").delay
    if delay and delay.std and case.attitude is not None:
        raise InputError(
            "sensors.accelerometer.delay: takes no sigma in a strapdown case, whose clock is the "
            "unit's. Give the other sensors the opposite delay"
        )
    found = [f"accelerometer.{key}" for key in keys + ["delay"] * bool(delay and not delay.std)]
    for name, table in case.aids.items():
        keys = ["delay", "leave_out"] + ["bias"] * isinstance(table, SensorTable)
        found += [f"{name}.{key}" for key in (keys if smoothed else SensorKeys._fields)]
    return found


def _direct(entry: Entry, record: Any, unit: Strapdown | None, learn: bool) -> Problem:
    """Its model is None, or the settings to use as if the case had stated them."""

    def solve(settings: Any, data: Any, throw: bool) -> Any:
        if settings is None:
            return direct(entry, record, unit=unit, learn_noise=learn)
        stated = replace(entry, vehicle=replace(entry.vehicle, unsteadiness=settings.unsteadiness))
        axial = getattr(record, "axial", record)
        axial = axial.with_noise(settings.noise.floor, settings.noise.fraction)
        tuned = axial if unit is None else replace(record, axial=axial)
        return direct(stated, tuned, unit=unit, learn_noise=False)

    return Problem(None, Data(record.time, {}), attrgetter("profile"), estimator=solve)


class _Truth(eqx.Module):
    """One simulated flight as a problem, with its noise learned if the case's is."""

    flights: Any
    unit: Any
    air: Any  # None for the direct method
    learn: bool

    def __call__(self, key: PRNGKeyArray) -> tuple[Problem, Any]:
        entry, (record, aids, truth) = self.flights.entry, self.flights(key)
        if self.air is None:
            return _direct(entry, record, self.unit, self.learn), truth
        options = {"unit": self.unit, "aids": aids, "air": self.air, "learn_noise": self.learn}
        problem = entry_problem(entry, record, **options)
        if self.learn:
            problem = problem.refined()
            problem = problem.using(problem.learn(progress=False).model)
        return problem.stated(), truth


def _settings(averaged: int, fit: Fit) -> dict[str, str | bool]:
    values = {name: float(value) for name, value in fit.values.items()}
    per_sample = np.sqrt(averaged)
    return {
        "accelerometer.noise": f"{per_sample * values['noise']:.4g} m/s^2",
        "accelerometer.relative_noise": f"{100 * per_sample * values['relative_noise']:.4f} %",
        "accelerometer.learn_noise": False,
        "aerodynamics.unsteadiness": f"{100 * values['unsteadiness']:.4f} %",
        "atmosphere.roughness": f"{values['roughness']:.4g}",
    }
