"""A Monte Carlo study of a strapdown case."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrecon.cases._kind import Trials
from jaxrecon.cases.entry._imu_reading import Inertial, read_inertial
from jaxrecon.cases.entry._imu_run import checked_problem
from jaxrecon.cases.entry._run import air_model
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.cases.entry._trials import SCORE_UNITS, WAVE_AMPLITUDE, Background, score
from jaxrecon.physics.flight import BankControl, Capsule
from jaxrecon.physics.planets import value_at
from jaxrecon.studies import Trial, run_trials
from jaxrecon.systems.entry import Record, strapdown_bayesian, strapdown_direct
from jaxrecon.systems.entry._air import AirModel
from jaxrecon.systems.entry._imu_record import lay_out
from jaxrecon.systems.entry._signal import SensorNoise
from jaxrecon.systems.entry._strapdown_truth import Airframe, Scenario

LONGEST_STEP = 0.05  # s
FASTEST_PITCH = 6.0  # rad/s, which that step resolves
INERTIA_SHAPE = np.array([0.073, 0.057, 0.056])  # of a blunt capsule, over mass and diameter^2
JET_AUTHORITY = 0.2  # rad/s^2


def montecarlo(case: EntryCase, method: str, **options: Any) -> Trials:
    given, learn = read_inertial(case, aided=method != "direct"), case.accelerometer.learn_noise
    problem = checked_problem(case, given, learn)
    stated, noise = given.record.axial, problem.settings.noise
    read = np.isfinite(stated.deceleration)
    rows = np.asarray(stated.time)[read]
    first = {name: np.asarray(column)[read] for name, column in problem.first.items()}

    # Whatever the unit's own rate, enough samples go into each row to give that row's noise.
    start, row_step = float(given.entry.time), float(np.median(np.diff(rows)))
    average = math.ceil(row_step / LONGEST_STEP - 1e-6)
    time = start + np.arange(average * int((rows[-1] - start) / row_step + 1)) * row_step / average
    grow = math.sqrt(average)
    actual = SensorNoise(grow * noise.floor, grow * noise.fraction)
    airframe = _stand_in(given, float(np.nanmax(first["dynamic_pressure"])))
    floor, fraction = float(stated.noise), float(stated.relative_noise)
    layout = lay_out(start, time, grow * floor, grow * fraction, average=average)
    trial = _Trial(
        Scenario(given.entry, given.unit, airframe, time, actual, given.aids),
        layout,
        Background.through(first),
        None if method == "direct" else air_model(case),
        learn,
    )
    given.remarks.notes.append(
        "Each run flies a rigid capsule with this case's mass and force coefficients, trimmed at "
        f"{math.degrees(given.sketch.alpha):.1f} deg, whose jets follow the recorded bank angle. "
        "The air has the case's own temperature profile, smoothed, with random waves of "
        f"{WAVE_AMPLITUDE:.0%}. Every error that the case declares is drawn, but the drag is "
        "steady. Runs end where the "
        "aerodynamics do."
    )
    altitude = np.interp(np.asarray(layout.time), rows, first["altitude"])
    return Trials(
        run_trials(trial, **options),
        axis=("Altitude [km]", altitude / 1e3),
        units=SCORE_UNITS,
        notes=given.remarks.notes,
    )


def _stand_in(given: Inertial, peak_pressure: float) -> Airframe:
    """A case gives no inertia, moments or jets, and its reconstruction depends on none of them."""
    vehicle = given.entry.vehicle
    inertia = INERTIA_SHAPE * float(value_at(vehicle.mass, given.entry.time) * vehicle.diameter**2)
    stiffest = (
        FASTEST_PITCH**2 * inertia[1] / float(peak_pressure * vehicle.area * vehicle.diameter)
    )
    capsule = Capsule(pitch_slope=-min(0.12, stiffest), trim_alpha=-given.sketch.alpha)
    control = BankControl(given.record.axial.time, given.sketch.bank, JET_AUTHORITY * inertia)
    return Airframe(jnp.diag(inertia), capsule, control)


class _Trial(eqx.Module):
    scenario: Scenario
    layout: Record
    background: Background
    air: AirModel | None
    learn: bool

    def __call__(self, key: PRNGKeyArray) -> Trial:
        air_key, flight_key = jax.random.split(key)
        entry, unit = self.scenario.entry, self.scenario.unit
        flown = self.scenario.fly(self.background.draw(entry, air_key), flight_key)
        record, truth = self.scenario.on_rows(flown, self.layout)
        if self.air is None:
            return score(
                strapdown_direct(entry, unit, record, learn_noise=self.learn).profile, truth
            )
        found = strapdown_bayesian(
            entry, unit, record, aids=flown.aids, air=self.air, learn_noise=self.learn, throw=False
        )
        return score(found.profile, truth)
