"""An air data case as a problem."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np

from jaxrecon.cases import Loaded
from jaxrecon.cases.airdata._diagnosis import channel_labels
from jaxrecon.cases.airdata._port_status import port_table
from jaxrecon.cases.airdata._reading import Flight, read_flight
from jaxrecon.cases.airdata._result import make_result
from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.estimation import without_readings
from jaxrecon.model import Free
from jaxrecon.studies import Fit
from jaxrecon.systems.airdata import Reconstruction, Setup, air_data_problem, reconstruct

_SCATTER_CHANNELS = {"force_scatter": slice(0, 3), "moment_scatter": slice(3, 6)}
_STUDY = (
    "Each run flies the case's own path with its own gaps and saturation, and draws the air and "
    "every error that the case declares from the filter's model. That tests the estimator, not "
    "whether the declared errors are the true ones."
)


def load(case: AirDataCase, method: Any, command: str) -> Loaded:
    flight = read_flight(case, method)
    setup, failed = _marked(flight, method) if command == "tune" else (flight.setup, None)
    problem = air_data_problem(setup, flight.record, method)
    if failed is not None:
        problem = replace(problem, tuner=partial(_without_ports, problem.tuner, failed))
    kept = [
        f"aerodynamics.{name} need not rise. Tuning never lowers it, as it also covers fast errors "
        "of the table that are too smooth for the likelihood to see."
        for name in _scatters(flight.setup)
        if not isinstance(attrgetter(f"vehicle.aerodynamics.{name}")(setup), Free)
    ]
    return Loaded(
        problem,
        partial(make_result, flight, method),
        settings=partial(_settings, flight.setup),
        units={"port_noise": "Pa"},
        scores=Reconstruction.scored,
        channels=channel_labels(setup),
        smooth_inputs=("velocity", "attitude", "prior_wind"),
        applied=("pressures.leave_out", "loads.leave_out"),
        warnings=flight.warnings,
        notes=flight.notes + [_STUDY] * (command == "montecarlo"),
        tuning_notes=["The white noises are fitted by likelihood, on at most 200 steps.", *kept],
    )


def _marked(flight: Flight, method: Any) -> tuple[Setup, np.ndarray | None]:
    """With the white noises free, and which ports to tune without.

    Smooth air would fit the slow errors' sigmas far too small. For the same reason a scatter is
    never lowered from the case's value.
    """
    setup, failed = flight.setup, None
    floors = _scatters(setup)
    if setup.ports is not None:
        untuned = reconstruct(setup, flight.record, method)
        failed = port_table(flight, untuned)["status"].isin(["stuck", "drifting"]).to_numpy()
        noise = Free(setup.ports.noise, lower=0.0, name="port_noise")
        setup = eqx.tree_at(attrgetter("ports.noise"), setup, noise)
        # A search is slow to settle on a bound, so one that would end there is not begun.
        floors = {name: floor for name, floor in floors.items() if _is_too_small(name, untuned)}
    for name, floor in floors.items():
        scatter = Free(2 * floor + 1e-6, lower=floor, name=name)
        setup = eqx.tree_at(attrgetter(f"vehicle.aerodynamics.{name}"), setup, scatter)
    return setup, failed


def _without_ports(tuner: Any, failed: np.ndarray, model: Any, data: Any, **options: Any) -> Fit:
    return tuner(model, without_readings(data, {"pressures": failed[None]}), **options)


def _scatters(setup: Setup) -> dict[str, float]:
    if setup.vehicle is None:
        return {}
    return {name: float(getattr(setup.vehicle.aerodynamics, name)) for name in _SCATTER_CHANNELS}


def _is_too_small(scatter: str, found: Reconstruction) -> bool:
    """Whether any of the loads that this scatter blurs has larger innovations than predicted."""
    whitened = np.asarray(found.estimate.innovations["loads"].whitened)
    squares = whitened[:, _SCATTER_CHANNELS[scatter]] ** 2
    return bool(np.any(np.nansum(squares, axis=0) > np.isfinite(squares).sum(axis=0)))


def _settings(setup: Setup, fit: Fit) -> dict[str, str]:
    settings = {
        f"aerodynamics.{name}": f"{fit.values[name]:.3g}"
        for name, floor in _scatters(setup).items()
        if fit.values.get(name, 0.0) > 1.05 * floor
    }
    if setup.ports is not None:
        for port, value in zip(setup.ports.names, fit.values["port_noise"], strict=True):
            settings[f"pressures.ports.{port}.noise"] = f"{value:.3g} Pa"
    return settings
