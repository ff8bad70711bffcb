"""An orbit case as a problem."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxrecon.cases import Loaded, slow_error
from jaxrecon.cases.orbit._result import make_result
from jaxrecon.cases.orbit._schema import UNITS, OrbitCase
from jaxrecon.cases.orbit._setup import Setup, set_up
from jaxrecon.estimation import StudentT, filter
from jaxrecon.io import InputError
from jaxrecon.io.schema import Unit
from jaxrecon.physics.earth import THIRD_BODY_GM
from jaxrecon.physics.gravity import egm2008
from jaxrecon.studies import Fit
from jaxrecon.systems import orbit

_FIT_UNITS = {
    "along_track_walk": "m/s^1.5",
    "velocity_walk": "m/s^1.5",
    "acceleration_walk": "m/s^2.5",
    "acceleration_rate_walk": "m/s^3.5",
} | {f"{name}_noise": unit.replace("deg", "rad") for name, unit in UNITS.items()}


def load(case: OrbitCase, method: Any, command: str) -> Loaded:
    setup = _above_masks(set_up(case))
    problem, stations = setup.problem, setup.network.names
    read = list(problem.tracking.readings)
    # A sensor's channels are slots that the stations share, so their errors go by station here.
    slow = {name: slow_error(case, name, command, (len(stations),)) for name in read}
    truth, notes = _true_orbit(case, setup, method) if command == "montecarlo" else (None, [])
    return Loaded(
        orbit.determination_problem(
            problem,
            method,
            tune_noise=command == "tune",
            slow_errors={name: error for name, error in slow.items() if error is not None},
            truth=truth,
        ),
        partial(make_result, case, setup, method),
        settings=_settings,
        units=_FIT_UNITS,
        scores={"position": "m", "velocity": "m/s"},
        channels=dict.fromkeys(read, stations),
        applied=[
            *(f"{name}.bias" for name in UNITS),
            *(f"{name}.slow_uncertainty" for name in read),
        ],
        warnings=setup.warnings,
        notes=[*setup.notes, *notes],
    )


def _settings(fit: Fit) -> dict[str, str]:
    return {
        f"tracking.{name}_noise": f"{fit.values[f'{name}_noise'] / Unit(unit).size:.3g} {unit}"
        for name, unit in UNITS.items()
        if f"{name}_noise" in fit.values
    }


def _true_orbit(case: OrbitCase, setup: Setup, method: str) -> tuple[np.ndarray, list[str]]:
    problem, gravity = setup.problem, setup.problem.gravity
    if case.dynamics.harmonics is None:
        gravity = egm2008(mascons=gravity.mascons)
    bodies = () if problem.epoch is None else tuple(THIRD_BODY_GM)
    time = np.asarray(orbit.orbit_data(problem).time)
    truth = orbit.fly_orbit(
        problem.initial, time, gravity, epoch=problem.epoch, third_bodies=bodies
    )
    forces = "the case's harmonics" if case.dynamics.harmonics else "EGM2008 to degree and order 4"
    forces += ", the case's mascons" if gravity.mascons else ""
    notes = [
        f"The true orbit starts from the case's initial state, under {forces}"
        f"{', the Sun and the Moon' if bodies else ''}. It feels no drag or radiation pressure.",
        "Each run keeps the tracking schedule, and draws the initial error, the biases and "
        "the noise. Errors are in the inertial frame.",
    ]
    if method == "tuned":
        notes.append("The process noise was tuned on one further draw, which is not scored.")
    return truth, notes


def _above_masks(setup: Setup) -> Setup:
    """Without the readings that a first, untuned filter finds to be under their station's mask."""
    problem, masks = setup.problem, setup.network.elevation_mask
    if np.isnan(masks).all():
        return setup
    first = filter(orbit.orbit_model(problem)[0], orbit.orbit_data(problem), outliers=StudentT())
    seen = orbit.track_orbit(
        np.hstack([first.mean["position"], first.mean["velocity"]]),
        np.asarray(first.time),
        problem.stations,
        elevation_mask=np.nan_to_num(masks, nan=-np.pi),
        epoch=problem.epoch,
        light_time=problem.light_time,
        refraction=problem.refraction,
    )
    visible = set(zip(seen.time, seen.station, strict=True))
    high = np.array([row in visible for row in zip(*problem.tracking[:2], strict=True)])
    if not high.any():
        raise InputError("tracking.elevation_mask: every reading is below it")
    low = f"{(~high).sum()} of {len(high)} rows of tracking were below the elevation mask"
    problem = replace(problem, tracking=problem.tracking.select(high))
    return replace(setup, problem=problem, notes=(*setup.notes, f"{low}, and left out."))
