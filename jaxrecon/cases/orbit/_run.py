"""The three commands on an orbit case."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxrecon.cases._kind import Result, Trials, Tuning
from jaxrecon.cases.orbit._result import FIT_UNITS, make_result
from jaxrecon.cases.orbit._schema import OrbitCase
from jaxrecon.cases.orbit._setup import Setup, set_up
from jaxrecon.cases.orbit._tracking import UNITS
from jaxrecon.estimation import Gate, Huber, StudentT, filter
from jaxrecon.io import InputError
from jaxrecon.io._units import from_si
from jaxrecon.physics.earth import THIRD_BODY_GM
from jaxrecon.physics.gravity import egm2008
from jaxrecon.studies import run_trials
from jaxrecon.systems.orbit import determine_orbit, draw_problem, fly_orbit, orbit_data, orbit_model
from jaxrecon.systems.orbit._data import slot_of_rows
from jaxrecon.systems.orbit._determine import free_marks, tune_orbit
from jaxrecon.systems.orbit._simulation import predicted_readings
from jaxrecon.systems.orbit._trials import OrbitTrial

_OUTLIERS: dict[str, Any] = {"gate": Gate, "huber": Huber, "student-t": StudentT}


def reconstruct(case: OrbitCase, method: Any) -> Result:
    setup = _above_masks(set_up(case))
    solution = determine_orbit(setup.problem, method, outliers=_outliers(case), progress=False)
    return make_result(case, setup, solution)


def tune(case: OrbitCase, method: Any, progress: bool) -> Tuning:
    setup = _above_masks(set_up(case))
    solution = determine_orbit(
        setup.problem, method, tune_noise=True, outliers=_outliers(case), progress=progress
    )
    assert solution.fit is not None
    values = solution.fit.values
    settings = {
        f"tracking.{name}_noise": f"{from_si(values[f'{name}_noise'], unit):.3g} {unit}"
        for name, unit in UNITS.items()
        if name in setup.problem.noise
    }
    return Tuning(solution.fit, make_result(case, setup, solution), settings, FIT_UNITS)


def montecarlo(case: OrbitCase, method: Any, **options: Any) -> Trials:
    setup = _above_masks(set_up(case))
    problem = setup.problem
    time = np.asarray(orbit_data(problem).time)
    gravity = problem.gravity
    if case.dynamics.harmonics is None:
        gravity = egm2008(mascons=gravity.mascons)
    bodies = () if problem.epoch is None else tuple(THIRD_BODY_GM)
    truth = fly_orbit(problem.initial, time, gravity, epoch=problem.epoch, third_bodies=bodies)
    outliers = _outliers(case)
    forces = "the case's harmonics" if case.dynamics.harmonics else "EGM2008 to degree and order 4"
    forces += ", the case's mascons" if gravity.mascons else ""
    notes = [
        *setup.warnings,
        *setup.notes,
        f"The true orbit starts from the case's initial state, under {forces}"
        f"{', the Sun and the Moon' if bodies else ''}. It feels no drag or radiation pressure.",
        "Each run keeps the tracking schedule, and draws the initial error, the biases and "
        "the noise. Errors are in the inertial frame.",
    ]

    model, parts = orbit_model(problem, method)
    if free_marks(model):
        training = draw_problem(problem, truth, seed=options["seed"])
        model = tune_orbit(training, outliers=outliers, progress=options["progress"]).model
        notes.append("The process noise was tuned on one further draw, which is not scored.")
    trial = OrbitTrial(
        problem, truth, model, smoothed=method == "tuned", outliers=outliers, **parts
    )
    study = run_trials(trial, time=time, **options)
    return Trials(study, ("Time [s]", time), {"position": "m", "velocity": "m/s"}, notes)


def _outliers(case: OrbitCase) -> Any:
    return None if case.tracking.outliers == "none" else _OUTLIERS[case.tracking.outliers]()


def _above_masks(setup: Setup) -> Setup:
    """Without the readings that a first, untuned filter finds to be under their station's mask."""
    problem, masks = setup.problem, setup.network.elevation_mask
    if np.isnan(masks).all():
        return setup
    data = orbit_data(problem)
    first = filter(orbit_model(problem)[0], data, outliers=StudentT()).mean
    states = np.hstack([first["position"], first["velocity"]])
    elevation = predicted_readings(problem, data, states)["elevation"]
    place = slot_of_rows(problem.tracking, np.asarray(data.time))
    low = elevation[place] < masks[problem.tracking.station]
    if low.all():
        raise InputError("tracking.elevation_mask: every reading is below it")
    note = (
        f"{low.sum()} of {len(low)} rows of tracking were below the elevation mask, and left out."
    )
    problem = replace(problem, tracking=problem.tracking.select(~low))
    return replace(setup, problem=problem, notes=(*setup.notes, note))
