"""A Monte Carlo study of an `entry` case."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases._kind import Trials
from jaxrecon.cases.entry._reading import read_case
from jaxrecon.cases.entry._run import air_model, checked_problem
from jaxrecon.cases.entry._schema import EntryCase
from jaxrecon.physics.atmospheres import Atmosphere, hydrostatic_atmosphere, waves
from jaxrecon.studies import Trial, run_trials
from jaxrecon.systems.entry import Entry, Profile, Record, bayesian, direct, simulate_entry
from jaxrecon.systems.entry._air import AirModel

WAVE_AMPLITUDE = 0.02
SCORE_UNITS = {"density": "%", "pressure": "%", "temperature": "K", "altitude": "m", "speed": "m/s"}


def montecarlo(case: EntryCase, method: str, **options: Any) -> Trials:
    entry, record, remarks = read_case(case)
    learn = case.accelerometer.learn_noise
    problem = checked_problem(case, entry, record, remarks, learn)
    noise = problem.settings.noise
    first = jax.device_get(problem.first)
    trial = _Trial(
        problem.entry,
        problem.record,
        problem.record.with_noise(noise.floor, noise.fraction),
        Background.through(first),
        None if method == "direct" else air_model(case),
        learn,
    )
    remarks.notes.append(
        "Each run flies through this case's own temperature profile, smoothed, with random waves "
        f"of {WAVE_AMPLITUDE:.0%} added. It draws every error that the case declares, and sensor "
        f"noise of {float(noise.floor):.2g} m/s^2 and {100 * float(noise.fraction):.2g}% of the "
        "signal. The drag is steady."
    )
    return Trials(
        run_trials(trial, **options),
        axis=("Altitude [km]", first["altitude"] / 1e3),
        units=SCORE_UNITS,
        notes=remarks.notes,
    )


def score(profile: Profile, truth: dict[str, Array]) -> Trial:
    """A run's profile against its truth, in `SCORE_UNITS`."""
    scales = {name: 100 / truth[name] if unit == "%" else 1.0 for name, unit in SCORE_UNITS.items()}
    estimate, std, true = (
        {name: columns[name] * scale for name, scale in scales.items()}
        for columns in (profile.mean, profile.std, truth)
    )
    return Trial(estimate, std, true, ok=profile.ok)


class Background(eqx.Module):
    """A smooth temperature profile that reaches past both ends of a flight, to add waves to."""

    altitude: np.ndarray
    temperature: np.ndarray
    scale_height: np.ndarray
    anchor: tuple[np.ndarray, np.ndarray]  # an altitude and its pressure, which every draw keeps

    @classmethod
    def through(cls, columns: dict[str, np.ndarray]) -> "Background":
        rows = np.arange(np.argmin(columns["altitude"]) + 1)
        rows = rows[np.isfinite(columns["temperature"][rows])]
        rows = rows[np.argsort(columns["altitude"][rows])]
        flown, pressure = columns["altitude"][rows], columns["pressure"][rows]
        scale_height = np.ptp(flown) / np.ptp(np.log(pressure))
        top = columns["altitude"].max() + 2 * scale_height
        altitude = np.linspace(flown[0] - 5 * scale_height, top, 2001)
        weights = np.exp(-2 * ((altitude[:, None] - altitude) / scale_height) ** 2)
        rough = np.interp(altitude, flown, columns["temperature"][rows])
        peak = np.argmax(columns["dynamic_pressure"][rows])
        anchor = (np.asarray(flown[peak]), np.asarray(pressure[peak]))
        return cls(
            altitude, weights @ rough / weights.sum(axis=1), np.asarray(scale_height), anchor
        )

    def draw(self, entry: Entry, key: PRNGKeyArray) -> Atmosphere:
        ripple = waves(key, self.altitude, WAVE_AMPLITUDE, self.scale_height, 5 * self.scale_height)
        profile = (entry.planet, jax.numpy.asarray(self.altitude), self.temperature * (1 + ripple))
        unit = hydrostatic_atmosphere(*profile, 1.0, entry.state.latitude)
        base_pressure = self.anchor[1] / unit(self.anchor[0]).pressure
        return hydrostatic_atmosphere(*profile, base_pressure, entry.state.latitude)


class _Trial(eqx.Module):
    entry: Entry
    stated: Record
    actual: Record
    background: Background
    air: AirModel | None
    learn: bool

    def __call__(self, key: PRNGKeyArray) -> Trial:
        air_key, flight_key = jax.random.split(key)
        atmosphere = self.background.draw(self.entry, air_key)
        record, truth = simulate_entry(self.entry, atmosphere, self.actual, flight_key)
        record = record.with_noise(self.stated.noise, self.stated.relative_noise)
        if self.air is None:
            return score(direct(self.entry, record, learn_noise=self.learn).profile, truth)
        found = bayesian(self.entry, record, air=self.air, learn_noise=self.learn, throw=False)
        return score(found.profile, truth)
