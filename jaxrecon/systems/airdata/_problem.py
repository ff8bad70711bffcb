"""The air data filter as a `Problem`: screen the ports, then filter and smooth."""

import warnings
from dataclasses import replace
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.estimation import (
    EKF,
    Cause,
    Estimate,
    filter,
    fitted_readings,
    smooth,
    without_readings,
)
from jaxrecon.model import At, Data, Free, Model, as_arrays, resolve
from jaxrecon.studies import Fit, Problem, Series, simulate, tune
from jaxrecon.systems.airdata._faults import screen
from jaxrecon.systems.airdata._model import AirDataRecord, Method, Setup, build
from jaxrecon.systems.airdata._ports import Ports
from jaxrecon.systems.airdata._result import Reconstruction, Screened
from jaxrecon.systems.airdata._sensors import UNITS, air_data

_BURSTS, _BURST_STEPS = 8, 25  # white noise shows only between neighbouring steps
_build = eqx.filter_jit(build)  # one compilation, in place of one for each operation


def reconstruct(
    setup: Setup, record: AirDataRecord, method: Method = "hybrid", *, throw: bool = True
) -> Reconstruction:
    """Run the iterated consider filter and smoother, without any port that has failed.

    It compiles itself, and works under `jit`. With `throw=False`, or under `jit`, a numerical
    failure is left in `estimate.status`. So are iterations that do not settle, with a warning.
    """
    found = air_data_problem(resolve(setup), record, method).solve(throw=throw)
    if throw and not (status := found.estimate.status).traced and not status.ok:
        warnings.warn(f"The readings do not suit the model. {status.message}", stacklevel=2)
    return Reconstruction.of(found)


def air_data_problem(setup: Setup, record: AirDataRecord, method: Method = "hybrid") -> Problem:
    """What `reconstruct` solves. Its outputs are those of `air_data`; see also `Reconstruction.of`.

    Named `Free` marks in `setup` are tuned on eight bursts of 25 steps. A study flies the record's
    own path, and draws the air and every declared error from the filter's model.
    """
    setup, record = as_arrays((setup, record), "the setup or the record")
    return Problem(
        *_build(setup, record, method),
        _outputs,
        estimator=eqx.Partial(_estimate, resolve(setup.ports)),
        options={"method": EKF(iterations=2)},
        tuner=eqx.Partial(_tune, setup, record, method),
        truth=eqx.Partial(_draw, resolve(setup), record, method),
    )


def _outputs(estimate: Estimate) -> Series:
    return Series(estimate.time, *estimate.derive(air_data), UNITS, estimate.status.ok)


def _estimate(
    ports: Ports | None, model: Model, data: Data, *, throw: bool, **parts: Any
) -> Estimate:
    estimate = _screen_and_smooth(ports, model, data, parts)
    # Iterations that do not settle keep their estimate, whose innovations tell what is wrong.
    if throw and not (estimate.status.traced or estimate.status.code == Cause.NOT_CONVERGED):
        estimate.status.check()
    return estimate


@eqx.filter_jit
def _screen_and_smooth(ports: Ports | None, model: Model, data: Data, parts: dict) -> Estimate:
    if ports is None or "pressures" not in data.readings:
        return smooth(model, data, throw=False, **parts)

    def solve(kept: Data) -> Estimate:
        return filter(model.replace(consider=()), kept, throw=False, **parts)

    faults = screen(solve, data, ports)
    data = without_readings(data, {"pressures": faults.excluded[None]})
    estimate = smooth(model, data, throw=False, **parts)
    fitted = fitted_readings(model, data, estimate)["pressures"]
    return Screened(**vars(estimate), faults=faults, fitted_pressures=fitted)


def _tune(
    setup: Setup, record: AirDataRecord, sensors: Method, model: Model, data: Data, **options: Any
) -> Fit:
    steps = np.size(record.time)
    kept = np.arange(steps)
    if steps > _BURSTS * _BURST_STEPS:
        starts = np.linspace(0, steps - _BURST_STEPS, _BURSTS).astype(int)
        kept = np.add.outer(starts, np.arange(_BURST_STEPS)).ravel()
    loads = jax.tree.leaves(model.sensors.get("loads"), lambda node: isinstance(node, Free))
    if sensors == "hybrid" and not any(isinstance(leaf, Free) for leaf in loads):
        sensors = "fads"  # which has far fewer states
    record, data = jax.tree.map(itemgetter(kept), (record, data))
    # The steps across the gaps are built afresh; the sensors and their readings are the caller's.
    short, bursts = _build(setup, record, sensors)
    short = short.replace(sensors={name: model.sensors[name] for name in short.sensors})
    readings = {name: data.readings[name] for name in short.sensors}
    bursts = bursts.replace(readings=readings, inputs=data.inputs | bursts.inputs)
    return tune(short, bursts, tolerance=1e-2, max_evaluations=100, **options)


def _draw(
    setup: Setup, record: AirDataRecord, method: Method, key: PRNGKeyArray
) -> tuple[Problem, dict[str, Array]]:
    problem = air_data_problem(setup, record, method)
    data, true = problem.data, replace(setup, prior=replace(setup.prior, correlated=True))
    model, template = _build(true, record, method)
    drawn = simulate(model, template, key)
    readings = drawn.data.readings
    if not setup.prior.correlated:
        # The paper's form reads whole profiles, which must share the drawn pressure's offset.
        offset = (readings["prior"] - template.readings["prior"])[-1]
        readings = readings | {"prior": data.readings["prior"].at[:, :2].add(offset)}
    truth = jax.vmap(air_data)(drawn.truth, At(data.time, jnp.zeros_like(data.time), data.inputs))
    return replace(problem, data=data.replace(readings=readings), estimator=smooth), truth
