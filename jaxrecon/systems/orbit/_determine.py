"""An orbit determination as a `Problem`, and its solution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxrecon.components import Process
from jaxrecon.estimation import Estimate, filter, smooth
from jaxrecon.model import Data, Model
from jaxrecon.studies import Fit, Problem, Series, tune
from jaxrecon.systems.orbit._data import orbit_data
from jaxrecon.systems.orbit._model import Method, orbit_model
from jaxrecon.systems.orbit._problem import OrbitProblem
from jaxrecon.systems.orbit._solution import OrbitSolution
from jaxrecon.systems.orbit._trials import States, TrackingErrors

_SMOOTH = eqx.Partial(smooth, passes=30, tolerance=0.05)
_TOLERANCE = 1e-3  # of the log-likelihood


def determine_orbit(
    problem: OrbitProblem,
    method: Method = "tuned",
    *,
    tune_noise: bool = False,
    outliers: Any = None,
    progress: bool = True,
) -> OrbitSolution:
    """Estimate the orbit and the acceleration that the force model leaves out.

    The default method sizes its process noise by maximum likelihood, then smooths, with bands that
    carry the doubt about those sizes. The others are the paper's filters; `orbit_model` lists them.

    Args:
        tune_noise: whether to fit the readings' sigmas too, starting from the problem's.
        outliers: a part such as `StudentT()`, as for `filter`.
    """
    posed = determination_problem(problem, method, tune_noise=tune_noise, outliers=outliers)
    found = posed.solve(progress=progress)
    return OrbitSolution(
        problem, posed.data, method, found.estimate, found.fit, found.problem.model
    )


def determination_problem(
    problem: OrbitProblem,
    method: Method = "tuned",
    *,
    tune_noise: bool = False,
    outliers: Any = None,
    slow_errors: Mapping[str, Process] | None = None,
    truth: States | None = None,
) -> Problem:
    """What `determine_orbit` solves. Its outputs are the inertial `position` and `velocity`.

    Args:
        slow_errors: by kind of reading, a process with a channel for each station.
        truth: for a study, the true states at the times of `orbit_data(problem)`. Each run keeps
            the schedule, and draws the initial error, the stations' errors and the noise.
    """
    model, options = orbit_model(problem, method, free_noise=tune_noise)
    slow = {f"{name}_slow": process for name, process in (slow_errors or {}).items()}
    smoothed = method == "tuned"
    posed = Problem(
        model.replace(processes=(model.processes or {}) | slow),
        orbit_data(problem),
        _motion,
        estimator=_SMOOTH if smoothed else filter,
        options=options | {"outliers": outliers},
        tuner=eqx.Partial(_tune, smoothed and tune_noise, standard_errors=tune_noise),
    )
    if truth is None:
        return posed
    return replace(posed, truth=eqx.Partial(_draw, posed, TrackingErrors(problem, truth, slow)))


def _motion(estimate: Estimate) -> Series:
    units = {"position": "m", "velocity": "m/s"}
    return Series(estimate.time, estimate.mean, estimate.std, units, estimate.status.ok)


def _tune(about_orbit: bool, model: Model, data: Data, **options: Any) -> Fit:
    if about_orbit:
        # After a wide prior, a filter's errors of linearisation would pass for sensor noise.
        first = _SMOOTH(model, data, adapt=options["adapt"])
        options |= {"estimator": smooth, "guess": first.mean}
    return tune(model, data, tolerance=_TOLERANCE, **options)


def _draw(
    problem: Problem, errors: TrackingErrors, key: PRNGKeyArray
) -> tuple[Problem, dict[str, Any]]:
    initial, data = errors.draw(key)
    model = eqx.tree_at(
        lambda model: (model.prior.mean["position"], model.prior.mean["velocity"]),
        problem.model,
        (initial[:3], initial[3:]),
    )
    true = {"position": errors.truth[:, :3], "velocity": errors.truth[:, 3:]}
    return replace(problem, model=model, data=data), true
