"""Reconstruct, tune and study an `airdata` case."""

import dataclasses
from operator import attrgetter, itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrecon import studies
from jaxrecon.cases._kind import Result, Trials, Tuning
from jaxrecon.cases.airdata._port_status import port_table
from jaxrecon.cases.airdata._reading import read_flight
from jaxrecon.cases.airdata._result import make_result
from jaxrecon.cases.airdata._schema import AirDataCase
from jaxrecon.estimation import smooth
from jaxrecon.model import Data, Free, Model
from jaxrecon.model._data import rows
from jaxrecon.model._free import resolve
from jaxrecon.systems import airdata
from jaxrecon.systems.airdata._reconstruct import ITERATED, SCORED

_BURSTS, _BURST_STEPS = 8, 25  # white noise shows only between neighbouring steps
_SCATTER_CHANNELS = {"force_scatter": slice(0, 3), "moment_scatter": slice(3, 6)}
_build = eqx.filter_jit(airdata.build)  # one compilation, in place of one for each operation


def reconstruct(case: AirDataCase, method: Any) -> Result:
    flight = read_flight(case, method)
    return make_result(flight, method, airdata.reconstruct(flight.setup, flight.record, method))


def tune(case: AirDataCase, method: Any, progress: bool) -> Tuning:
    """Fit the white noises. Smooth air would fit the slow errors' sigmas far too small.

    For the same reason a scatter is never lowered from the case's value.
    """
    flight = read_flight(case, method)
    setup, record = flight.setup, flight.record
    marked, floors = setup, _scatters(setup)
    free = list(floors)
    if setup.ports is not None:
        untuned = airdata.reconstruct(setup, record, method)
        failed = port_table(flight, untuned)["status"].isin(["stuck", "drifting"]).to_numpy()
        usable = setup.ports.usable(jnp.asarray(record.pressures))
        record = dataclasses.replace(record, pressures=jnp.where(failed, jnp.nan, usable))
        noise = Free(setup.ports.noise, lower=0.0, name="port_noise")
        marked = eqx.tree_at(attrgetter("ports.noise"), marked, noise)
        # A search is slow to settle on a bound, so one that would end there is not begun.
        free = [name for name in floors if _is_too_small(name, untuned)]
    for name in free:
        scatter = Free(2 * floors[name] + 1e-6, lower=floors[name], name=name)
        marked = eqx.tree_at(attrgetter(f"vehicle.aerodynamics.{name}"), marked, scatter)
    kept = _bursts(np.size(record.time))
    model, data = _build(marked, jax.tree.map(itemgetter(kept), record), method if free else "fads")
    fit = studies.tune(
        model, data, method=ITERATED, tolerance=1e-2, max_evaluations=100, progress=progress
    )
    tuned = flight._replace(setup=resolve(fit.apply(marked)))

    settings, notes = {}, [f"The white noises are fitted by likelihood, on {kept.size} steps."]
    for name, scatter_found in _scatters(tuned.setup).items():
        if scatter_found > 1.05 * floors[name]:
            settings[f"aerodynamics.{name}"] = f"{scatter_found:.3g}"
        else:
            notes.append(
                f"aerodynamics.{name} need not rise. Tuning never lowers it, as it also covers "
                "fast errors of the table that are too smooth for the likelihood to see."
            )
    if setup.ports is not None:
        for port, value in zip(setup.ports.names, fit.values["port_noise"], strict=True):
            settings[f"pressures.ports.{port}.noise"] = f"{float(value):.3g} Pa"
    result = make_result(tuned, method, airdata.reconstruct(tuned.setup, tuned.record, method))
    return Tuning(fit, result, settings=settings, units={"port_noise": "Pa"}, notes=notes)


def _scatters(setup: airdata.Setup) -> dict[str, float]:
    if setup.vehicle is None:
        return {}
    return {name: float(getattr(setup.vehicle.aerodynamics, name)) for name in _SCATTER_CHANNELS}


def _is_too_small(scatter: str, found: airdata.Reconstruction) -> bool:
    """Whether any of the loads that this scatter blurs has larger innovations than predicted."""
    whitened = np.asarray(found.estimate.innovations["loads"].whitened)
    squares = whitened[:, _SCATTER_CHANNELS[scatter]] ** 2
    return bool(np.any(np.nansum(squares, axis=0) > np.isfinite(squares).sum(axis=0)))


def _bursts(steps: int) -> np.ndarray:
    """Evenly spread runs of consecutive steps; every step of a short record."""
    if steps <= _BURSTS * _BURST_STEPS:
        return np.arange(steps)
    starts = np.linspace(0, steps - _BURST_STEPS, _BURSTS).astype(int)
    return np.add.outer(starts, np.arange(_BURST_STEPS)).ravel()


def montecarlo(case: AirDataCase, method: Any, **options: Any) -> Trials:
    flight = read_flight(case, method)
    setup = flight.setup
    correlated = dataclasses.replace(setup, prior=dataclasses.replace(setup.prior, correlated=True))
    trial = _Trial(
        *_build(correlated, flight.record, method), *_build(setup, flight.record, method)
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
