"""Reconstruct and tune an `entry` case from its axial accelerometer."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrecon.cases._kind import Result, Tuning
from jaxrecon.cases.entry._reading import Remarks, read_case
from jaxrecon.cases.entry._result import make_result
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._sense import check_flight
from jaxrecon.estimation import Estimate
from jaxrecon.studies import Fit
from jaxrecon.systems.entry import (
    Entry,
    ModelA,
    ModelB,
    ModelC,
    Record,
    direct,
    entry_problem,
)
from jaxrecon.systems.entry._air import AirModel
from jaxrecon.systems.entry._bayesian import EntryProblem, solve
from jaxrecon.systems.entry._direct import DirectResult
from jaxrecon.systems.entry._signal import SensorNoise

METHODS = ("bayesian", "direct")


def reconstruct(case: EntryCase, method: str) -> Result:
    entry, record, remarks = read_case(case)
    learn = case.accelerometer.learn_noise
    if method == "direct":
        return _direct(case, entry, record, remarks, learn)
    problem = checked_problem(case, entry, record, remarks, learn)
    fit = problem.learn(progress=False) if learn else None
    return bayesian_result(case, problem, fit, remarks)[0]


def tune(case: EntryCase, method: str, progress: bool) -> Tuning:
    entry, record, remarks = read_case(case)
    problem = checked_problem(case, entry, record, remarks, learn=True)
    fit = problem.learn(progress=progress, standard_errors=True)
    if method == "direct":
        result = _direct(case, *as_fitted(entry, record, fit), remarks, learn=False)
    else:
        result = bayesian_result(case, problem, fit, remarks)[0]
    return make_tuning(fit, result, record.averaged)


def as_fitted(entry: Entry, record: Record, fit: Fit) -> tuple[Entry, Record]:
    """The inputs that the case would give with the tuned settings written into it."""
    entry = eqx.tree_at(lambda old: old.vehicle.unsteadiness, entry, fit.values["unsteadiness"])
    return entry, record.with_noise(fit.values["noise"], fit.values["relative_noise"])


def make_tuning(fit: Fit, result: Result, averaged: int) -> Tuning:
    values = {name: float(value) for name, value in fit.values.items()}
    per_sample = np.sqrt(averaged)
    return Tuning(
        fit,
        result,
        settings={
            "accelerometer.noise": f"{per_sample * values['noise']:.4g} m/s^2",
            "accelerometer.relative_noise": f"{100 * per_sample * values['relative_noise']:.4f} %",
            "accelerometer.learn_noise": False,
            "aerodynamics.unsteadiness": f"{100 * values['unsteadiness']:.4f} %",
            "atmosphere.roughness": f"{values['roughness']:.4g}",
        },
        units={"noise": "m/s^2"},
        notes=["These values make the readings most likely along the direct method's trajectory."],
    )


def air_model(case: EntryCase) -> AirModel:
    models: dict[str, Callable[..., AirModel]] = {"A": ModelA, "B": ModelB, "C": ModelC}
    model = models[case.atmosphere.model]
    return model() if case.atmosphere.roughness is None else model(case.atmosphere.roughness)


def checked_problem(
    case: EntryCase, entry: Entry, record: Record, remarks: Remarks, learn: bool
) -> EntryProblem:
    problem = entry_problem(entry, record, air=air_model(case), learn_noise=learn)
    remarks.warnings += check_flight(case, entry, record.time, problem.first)
    return problem


def _direct(case: EntryCase, entry: Entry, record: Record, remarks: Remarks, learn: bool) -> Result:
    found = direct(entry, record, learn_noise=learn)
    return direct_result(case, entry, record, found, remarks, learn)


def direct_result(
    case: EntryCase,
    entry: Entry,
    record: Record,
    found: DirectResult,
    remarks: Remarks,
    learn: bool,
) -> Result:
    found = jax.device_get(found)
    warnings = check_flight(case, entry, record.time, found.profile.mean)
    remarks.warnings += [warning for warning in warnings if warning not in remarks.warnings]
    if not found.profile.ok:
        remarks.problems.append(
            "The loop over C_A and the gaps did not settle, so the profile may be wrong. Look for "
            "a steep step in the table of C_A, or a very long gap."
        )
    summary = _noise_summary(found.noise, learn, remarks)
    return make_result(found.profile, record.sampled, remarks, summary)


def bayesian_result(
    case: EntryCase, problem: EntryProblem, fit: Fit | None, remarks: Remarks
) -> tuple[Result, Estimate]:
    if fit is not None:
        problem = problem.using(fit.model)
        if not fit.converged:
            remarks.warnings.append(f"Learning the noise stopped early. {fit.message}")
    found = solve(problem, fit, budget=True)
    summary = _noise_summary(problem.settings.noise, fit is not None, remarks) | {
        "atmosphere_model": case.atmosphere.model,
        "roughness": float(problem.settings.air.roughness),
        "unsteadiness_percent": round(100 * float(problem.settings.unsteadiness), 4),
        "log_likelihood": float(found.estimate.log_likelihood),
    }
    profile = jax.device_get(found.profile)
    result = make_result(profile, problem.record.sampled, remarks, summary, found.estimate)
    return result, found.estimate


def _noise_summary(noise: SensorNoise, learned: bool, remarks: Remarks) -> dict[str, Any]:
    floor, percent = float(noise.floor), 100 * float(noise.fraction)
    source = "learned from the data" if learned else "taken from the case, not learned"
    remarks.notes.append(
        f"The noise was {source}: {floor:.2g} m/s^2 and {round(percent, 4):.2g}% of the signal."
    )
    return {"noise_m_s2": floor, "relative_noise_percent": percent, "noise_learned": learned}
