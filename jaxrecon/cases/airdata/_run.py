"""Reconstruct, tune and study an `airdata` case."""

import dataclasses
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrecon import studies
from jaxrecon.cases._kind import Result, Trials, Tuning
from jaxrecon.cases.airdata._reading import read_flight
from jaxrecon.cases.airdata._result import make_result
from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.estimation import smooth
from jaxrecon.model import Data, Free, Model
from jaxrecon.model._data import rows
from jaxrecon.model._free import resolve
from jaxrecon.systems import airdata
from jaxrecon.systems.airdata._reconstruct import ITERATED, SCORED

_TUNING_STEPS = 200


def reconstruct(case: AirDataCase, method: Any) -> Result:
    flight = read_flight(case, method)
    return make_result(flight, method, airdata.reconstruct(flight.setup, flight.record, method))


def tune(case: AirDataCase, method: Any, progress: bool) -> Tuning:
    """Fit the white noises. Smooth air would fit the slow errors' sigmas far too small.

    For the same reason the scatters have the case's values as floors.
    """
    flight = read_flight(case, method)
    setup, record = flight.setup, flight.record
    stride = -(-np.size(record.time) // _TUNING_STEPS)
    marked, floors = setup, {}
    if setup.ports is not None:
        faults = airdata.reconstruct(setup, record, method).faults
        assert faults is not None
        usable = setup.ports.usable(jnp.asarray(record.pressures))
        record = dataclasses.replace(record, pressures=jnp.where(faults.excluded, jnp.nan, usable))
        noise = Free(setup.ports.noise, lower=0.0, name="port_noise")
        marked = eqx.tree_at(attrgetter("ports.noise"), marked, noise)
    for name in ("force_scatter", "moment_scatter") if setup.vehicle is not None else ():
        where = attrgetter(f"vehicle.aerodynamics.{name}")
        floors[name] = floor = float(where(setup))
        marked = eqx.tree_at(where, marked, Free(1.5 * floor + 1e-6, lower=floor, name=name))
    thinned = jax.tree.map(lambda history: history[::stride], record)
    model, data = airdata.build(marked, thinned, method)
    fit = studies.tune(
        dataclasses.replace(model, consider=()),
        data,
        method=ITERATED,
        tolerance=1e-3,
        max_evaluations=100,
        progress=progress,
    )
    tuned = flight._replace(setup=resolve(fit.apply(marked)))
    settings = {f"aerodynamics.{name}": f"{float(fit.values[name]):.3g}" for name in floors}
    notes = [f"The white noises are fitted by likelihood, on one step in every {stride}."]
    notes += [
        f"{name} stays at the case's value. Tuning may raise it but never lowers it, as it also "
        "covers fast errors of the table that are too smooth for the likelihood to see."
        for name, floor in floors.items()
        if fit.values[name] < 1.01 * floor
    ]
    if setup.ports is not None:
        for port, value in zip(setup.ports.names, fit.values["port_noise"], strict=True):
            settings[f"pressures.ports.{port}.noise"] = f"{float(value):.3g} Pa"
    return Tuning(
        fit,
        make_result(tuned, method, airdata.reconstruct(tuned.setup, tuned.record, method)),
        settings=settings,
        units={"port_noise": "Pa"},
        notes=notes,
    )


def montecarlo(case: AirDataCase, method: Any, **options: Any) -> Trials:
    flight = read_flight(case, method)
    setup = flight.setup
    correlated = dataclasses.replace(setup, prior=dataclasses.replace(setup.prior, correlated=True))
    trial = _Trial(
        *airdata.build(correlated, flight.record, method),
        *airdata.build(setup, flight.record, method),
    )
    note = (
        "Each run flies the case's own path with its own gaps and saturation, and draws the air "
        "and every error that the case declares from the filter's model. That tests the "
        "estimator, not whether the declared errors are the true ones."
    )
    return Trials(
        studies.run_trials(trial, block=1, **options),
        axis=("Time [s]", np.asarray(flight.record.time)),
        units=SCORED,
        notes=[*flight.notes, note],
    )


class _Trial(eqx.Module):
    truth: Model
    template: Data
    model: Model
    data: Data

    def __call__(self, key: PRNGKeyArray) -> studies.Trial:
        drawn = studies.simulate(self.truth, self.template, key)
        readings = drawn.data.readings
        if self.data.readings["prior"].ndim > 1:
            # The paper's form reads whole profiles, which must share the drawn pressure's offset.
            offset = (readings["prior"] - self.template.readings["prior"])[-1]
            readings = readings | {"prior": self.data.readings["prior"].at[:, :2].add(offset)}
        data = dataclasses.replace(self.data, readings=readings)
        estimate = smooth(self.model, data, method=ITERATED, throw=False)
        truth = jax.vmap(airdata.air_data)(drawn.truth, rows(data.time, data.inputs, float))
        return airdata.Reconstruction(*estimate.derive(airdata.air_data), estimate).against(truth)
