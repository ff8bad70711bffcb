"""Reconstruct, tune and study a `thermosphere` case."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrecon.cases._kind import Result, Trials, Tuning
from jaxrecon.cases.thermosphere._reading import read_passes
from jaxrecon.cases.thermosphere._result import make_result
from jaxrecon.cases.thermosphere._schema import ThermosphereCase
from jaxrecon.studies import Trial, run_trials
from jaxrecon.systems.thermosphere import (
    Pass,
    PassFit,
    Thermosphere,
    fit_argentiero,
    fit_whole_pass,
    simulate_pass,
    stack_passes,
    tune_passes,
)
from jaxrecon.systems.thermosphere._fit import LARGE_MISFIT
from jaxrecon.systems.thermosphere._tuning import with_likeliest_waves

METHODS = ("whole-pass", "argentiero")


def reconstruct(case: ThermosphereCase, method: str) -> Result:
    passes, notes = read_passes(case)
    batch, atmosphere = _batch(passes), case.atmosphere.prior()
    warnings: list[str] = []
    if method == METHODS[0]:
        atmosphere, warnings = _with_waves(case, batch)
    result = make_result(
        case, method, list(passes), _estimator(case, method)(atmosphere, batch, throw=False), notes
    )
    if not result.ok:
        warnings.append("`jaxrecon tune` finds the noise and the variability from the readings.")
    return dataclasses.replace(result, warnings=[*warnings, *result.warnings])


def tune(case: ThermosphereCase, method: str, progress: bool) -> Tuning:
    passes, notes = read_passes(case)
    tuned = tune_passes(case.atmosphere.prior(), _batch(passes), progress=progress)
    fit = _estimator(case, method)(tuned.atmosphere, tuned.passes, throw=False)
    values = {name: float(value) for name, value in tuned.fit.values.items()}
    return Tuning(
        tuned.fit,
        make_result(case, method, list(passes), fit, notes),
        settings={
            "readings.noise_scale": f"{case.readings.noise_scale * values['noise_scale']:.4g}",
            "atmosphere.variability": f"{100 * values['variability']:.4g} %",
            "atmosphere.correlation_time": f"{values['correlation_time']:.4g} s",
        },
        units={"correlation_time": "s"},
        notes=["The noise is that which makes the readings most likely in the whole-pass fit."],
    )


def montecarlo(case: ThermosphereCase, method: str, **options: Any) -> Trials:
    passes, notes = read_passes(case)
    name, track = next(iter(passes.items()))
    atmosphere, warnings = _with_waves(case, track)
    notes += warnings
    truth = fit_whole_pass(atmosphere, track)
    lowest, highest = map(float, truth.sensed_range())
    altitude = np.linspace(lowest, highest, 50)
    trial = _Trial(
        _estimator(case, method),
        atmosphere,
        track,
        truth.profile(track.altitude).density,
        altitude,
        truth.profile(altitude).density,
    )
    notes.append(
        f"The truth is the whole-pass fit of {f'pass {name}' if name else 'the readings'}. Each "
        "run draws every error that the case declares, along the same track."
    )
    return Trials(
        run_trials(trial, **options),
        axis=("Altitude [km]", altitude / 1e3),
        units={"density": "%"},
        notes=notes,
    )


class _Trial(eqx.Module):
    estimator: Any
    atmosphere: Thermosphere
    track: Pass
    density_on_track: Array
    altitude: np.ndarray
    density: Array

    def __call__(self, key: PRNGKeyArray) -> Trial:
        drawn = simulate_pass(
            key,
            self.track,
            self.density_on_track,
            variability=self.atmosphere.variability,
            correlation_time=self.atmosphere.correlation_time,
        )
        fit = self.estimator(self.atmosphere, drawn, throw=False)
        profile, percent = fit.profile(self.altitude), 100 / self.density
        return Trial(
            estimate={"density": profile.density * percent},
            std={"density": profile.density_std * percent},
            truth={"density": 100.0},
            ok=fit.estimate.status.ok,
        )


def _with_waves(case: ThermosphereCase, passes: Pass) -> tuple[Thermosphere, list[str]]:
    """The prior, with the variability learned if the case omits it and the readings demand it."""
    atmosphere = case.atmosphere.prior()
    if "variability" in case.atmosphere.model_fields_set:
        return atmosphere, []
    misfit = np.ravel(fit_whole_pass(atmosphere, passes, throw=False).misfit())
    if not np.mean(misfit > LARGE_MISFIT) >= 0.5:
        return atmosphere, []
    atmosphere = with_likeliest_waves(atmosphere, passes)
    return atmosphere, [
        f"The readings scatter {np.nanmedian(misfit):.2g} times more about a smooth profile than "
        "the case allows, so the excess was taken as waves, with a variability of "
        f"{100 * atmosphere.variability:.3g} % and a correlation time of "
        f"{atmosphere.correlation_time:.3g} s. Set atmosphere.variability to decide it yourself."
    ]


def _estimator(case: ThermosphereCase, method: str) -> Callable[..., PassFit]:
    if method == "argentiero":
        return eqx.Partial(fit_argentiero, **case.adaptation.model_dump())
    return fit_whole_pass


def _batch(passes: dict[str, Pass]) -> Pass:
    first, *others = passes.values()
    return stack_passes([first, *others]) if others else first
