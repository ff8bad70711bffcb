"""A thermosphere case as a problem."""

from functools import partial
from typing import Any

import numpy as np

from jaxrecon.cases import Loaded
from jaxrecon.cases.thermosphere._reading import read_passes
from jaxrecon.cases.thermosphere._result import make_result
from jaxrecon.cases.thermosphere._schema import ThermosphereCase
from jaxrecon.studies import Fit
from jaxrecon.systems.thermosphere import Pass, PassFit, fit_whole_pass, pass_problem, stack_passes


def load(case: ThermosphereCase, method: Any, command: str) -> Loaded:
    passes, notes = read_passes(case)
    names, (first, *others) = list(passes), passes.values()
    atmosphere, adaptation = case.atmosphere.prior(), tuple(case.adaptation.model_dump().values())
    posed = partial(pass_problem, method=method, adaptation=adaptation)
    loaded = partial(Loaded, applied=("drag.bias", "drag.leave_out"), notes=notes)
    if command == "montecarlo":
        if _excess_scatter(case, first):
            learning = pass_problem(atmosphere, first, free=["waves"])
            atmosphere = PassFit.of(learning.using(learning.tune()[0].values).solve()).atmosphere
            notes.append("The readings scatter more than the case allows, so waves were learned.")
        truth = fit_whole_pass(atmosphere, first)
        lowest, highest = map(float, truth.sensed_range())
        altitude = np.linspace(lowest, highest, 50)
        source = f"pass {names[0]}" if names[0] else "the readings"
        notes.append(
            f"The truth is the whole-pass fit of {source}. "
            "Each run draws every error that the case declares, along the same track."
        )
        problem = posed(atmosphere, first, altitude=altitude, truth=truth)
        return loaded(problem, scores={"density": "%"}, axis=("Altitude [km]", altitude / 1e3))

    batch = stack_passes([first, *others]) if others else first
    learns = command == "reconstruct" and method == "whole-pass"
    excess = _excess_scatter(case, batch) if learns else None
    free: list[Any] = ["noise", "waves"] if command == "tune" else ["waves"] if excess else []
    return loaded(
        posed(atmosphere, batch, free=free),
        partial(make_result, case, method, names, excess),
        settings=partial(_settings, case),
        units={"correlation_time": "s"},
        channels={"drag": names},
        smooth_inputs=("altitude", "speed"),
        tuning_notes=[
            "The noise is that which makes the readings most likely in the whole-pass fit."
        ],
    )


def _excess_scatter(case: ThermosphereCase, passes: Pass) -> float | None:
    """How many times more the readings scatter than they should, if only waves can explain that."""
    keys = case.keys_for("drag")
    if "variability" in case.atmosphere.model_fields_set or keys.slow_uncertainty or keys.delay:
        return None
    misfit = np.ravel(fit_whole_pass(case.atmosphere.prior(), passes, throw=False).misfit())
    return float(np.nanmedian(misfit)) if np.mean(misfit > PassFit.large_misfit) >= 0.5 else None


def _settings(case: ThermosphereCase, fit: Fit) -> dict[str, str]:
    return {
        "readings.noise_scale": f"{case.readings.noise_scale * fit.values['noise_scale']:.4g}",
        "atmosphere.variability": f"{100 * fit.values['variability']:.4g} %",
        "atmosphere.correlation_time": f"{fit.values['correlation_time']:.4g} s",
    }
