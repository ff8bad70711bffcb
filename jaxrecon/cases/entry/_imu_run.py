"""Reconstruct and tune an `entry` case from a strapdown unit."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxrecon.cases._kind import Result, Tuning
from jaxrecon.cases.entry._aid_reading import UNITS as AID_UNITS
from jaxrecon.cases.entry._imu_reading import Inertial, read_inertial
from jaxrecon.cases.entry._imu_schema import AID_TABLES
from jaxrecon.cases.entry._run import (
    air_model,
    as_fitted,
    bayesian_result,
    direct_result,
    make_tuning,
)
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sense import check_flight
from jaxrecon.estimation import Estimate
from jaxrecon.studies import Fit
from jaxrecon.systems.entry import strapdown_direct, strapdown_problem
from jaxrecon.systems.entry._strapdown import StrapdownProblem

# The unit that each kind of error is reported in, and its size in SI.
ERROR_UNITS = {
    "accelerometer_bias": ("m/s^2", 1.0),
    "gyro_bias": ("deg/h", np.radians(1) / 3600),
    "scale": ("ppm", 1e-6),
    "misalignment": ("mrad", 1e-3),
}


def reconstruct(case: EntryCase, method: str) -> Result:
    given, learn = read_inertial(case, aided=method != "direct"), case.accelerometer.learn_noise
    if method == "direct":
        return _direct(case, given, learn)
    problem = checked_problem(case, given, learn)
    if not learn:
        return _bayesian(case, given, problem, None)
    problem = problem.refined()
    return _bayesian(case, given, problem, problem.learn(progress=False))


def tune(case: EntryCase, method: str, progress: bool) -> Tuning:
    given = read_inertial(case, aided=method != "direct")
    problem = checked_problem(case, given, learn=True).refined()
    fit = problem.learn(progress=progress, standard_errors=True)
    if method == "direct":
        entry, axial = as_fitted(given.entry, given.record.axial, fit)
        tuned = given._replace(entry=entry, record=dataclasses.replace(given.record, axial=axial))
        result = _direct(case, tuned, learn=False)
    else:
        result = _bayesian(case, given, problem, fit)
    return make_tuning(fit, result, given.record.axial.averaged)


def checked_problem(case: EntryCase, given: Inertial, learn: bool) -> StrapdownProblem:
    entry, record = given.entry, given.record
    problem = strapdown_problem(
        entry, given.unit, record, aids=given.aids, air=air_model(case), learn_noise=learn
    )
    read = np.isfinite(record.axial.deceleration)
    first = {name: np.asarray(column)[read] for name, column in problem.first.items()}
    given.remarks.warnings += check_flight(case, entry, np.asarray(record.time)[read], first)
    return problem


def _direct(case: EntryCase, given: Inertial, learn: bool) -> Result:
    if unused := [f"[{name}]" for name in AID_TABLES if getattr(case, name) is not None]:
        given.remarks.warnings.append(f"The direct method does not use {', '.join(unused)}.")
    found = strapdown_direct(given.entry, given.unit, given.record, learn_noise=learn)
    return direct_result(case, given.entry, given.record.axial, found, given.remarks, learn)


def _bayesian(
    case: EntryCase, given: Inertial, problem: StrapdownProblem, fit: Fit | None
) -> Result:
    result, estimate = bayesian_result(case, problem, fit, given.remarks)
    errors = sensor_errors(given, estimate)
    tables = {**result.tables, "sensor_errors": errors} if len(errors) else result.tables
    return dataclasses.replace(result, tables=tables)


def sensor_errors(given: Inertial, estimate: Estimate) -> pd.DataFrame:
    """Each constant error, before and after the flight."""
    sigmas: dict[str, tuple[np.ndarray, str, Sequence[str]]] = {}
    for name, prior in given.unit.errors.items():
        unit, size = ERROR_UNITS.get(name) or ERROR_UNITS[name.partition("_")[2]]
        sigmas[name] = (np.asarray(prior) / size, unit, "xyz")
    for name, aid in given.aids.items():
        if aid.bias_std is not None:
            sigmas[f"{name}_bias"] = (np.atleast_1d(aid.bias_std), AID_UNITS[name], [""])
    rows = [
        {
            "error": f"{name.replace('_', ' ')} {axis}".strip(),
            "unit": unit,
            "estimate": float(prior[k] * np.asarray(estimate.mean[name])[-1, k]),
            "std": float(prior[k] * np.asarray(estimate.std[name])[-1, k]),
            "prior_std": float(prior[k]),
            "treated_as": "considered" if name in given.unit.consider else "solved for",
        }
        for name, (prior, unit, axes) in sigmas.items()
        for k, axis in enumerate(axes)
    ]
    return pd.DataFrame(rows)
