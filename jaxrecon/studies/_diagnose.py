"""Whether a filter's innovations behave as its model says that they should, and if not, why."""

from typing import Any

import numpy as np

from jaxrecon.estimation import Estimate
from jaxrecon.estimation._origin import Origin, origin_of
from jaxrecon.model import Data, Model
from jaxrecon.model._layout import element_names
from jaxrecon.studies._cures import Search, from_innovations, search
from jaxrecon.studies._diagnosis import BLIND_SPOT, Diagnosis, condensed
from jaxrecon.studies._innovation_tests import TESTS, Series, examine, under_wide_prior
from jaxrecon.studies._statistics import chi_square
from jaxrecon.studies._text import listing

_OPTIONS = ("method", "adapt", "outliers")
_MOST_WORK = 1e9  # rows times the cube of the size of a step: about a minute's search


def diagnose(
    estimate: Estimate,
    *,
    confidence: float = 0.99,
    cures: bool | None = None,
    model: Model | None = None,
    data: Data | None = None,
    **options: Any,
) -> Diagnosis:
    """Say what is wrong with a filter's model, and which addition to each sensor would cure it.

    Each channel's innovations are tested for size (over the record, and stretch by stretch),
    outliers, runs of rejections, bias and whiteness. Each sensor is then tested for an offset, a
    slow error, a scale factor, a delay and heavy tails, with the noise levels tuned afresh.

    Args:
        estimate: One result of `filter` or `smooth`.
        confidence: The tests share `1 - confidence` between them, so that is about the most often
            that a right model is faulted, however many channels it has.
        cures: Whether to look for additions, which compiles the model once more. By default it does
            unless the record is so large that it would take minutes.
        model: The estimate's model. One that has been through `jit`, `vmap` or a file no longer
            knows it, and only an offset and heavy tails can then be named.
        data: The estimate's data, along with `model`.
        **options: The estimate's `method`, `adapt` and `outliers`, along with `model`.

    Returns:
        The verdict, the cures by sensor, and each channel's figures.

    Raises:
        ValueError: For a batch of runs, or a model and data that did not make the estimate.
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"diagnose takes a result of filter or smooth, not {type(estimate).__name__}"
        )
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    time = np.asarray(estimate.time)
    if time.ndim != 1:
        raise ValueError("diagnose takes one run; for a batch, see monte_carlo.")
    origin, sensors = _origin(estimate, model, data, options), _by_sensor(estimate)
    series = {name: one for channels in sensors.values() for name, one in channels.items()}

    wanted = (cures is None or cures) and bool(estimate.status.ok) and bool(series)
    affordable = cures or len(time) * (_states(estimate) + 2 * len(series) + 8) ** 3 <= _MOST_WORK
    found, risk = Search({}, [], [], []), 1 - confidence
    if wanted and affordable and origin:
        found = search(estimate, origin, sensors, risk / 2, verify=model is not None)
    risk /= (2 if found.searched else 1) * TESTS * max(len(series), 1)

    examined = {name: examine(name, one, risk) for name, one in series.items()}
    kinds = {finding.kind for _, findings in examined.values() for finding in findings}
    # The channels share a state, so one fault anywhere puts all its error bars in doubt.
    if "small" in kinds and (found.cures or found.forces or kinds - {"small", "changing"}):
        examined = {name: examine(name, one, risk, suspect=True) for name, one in series.items()}
    findings = [finding for _, each in examined.values() for finding in each]
    if wanted and not found.searched:
        found = found._replace(cures=from_innovations(estimate, sensors, findings, risk))

    squares = [np.where(one.tested(risk), one.whitened**2, np.nan) for one in series.values()]
    by_row = np.reshape(squares, (-1, len(time)))
    total, dof = np.nansum(by_row, axis=0), np.isfinite(by_row).sum(axis=0)
    problems = [*condensed(found.cures, found.forces, findings), *_recoveries(estimate)]
    caveat = _caveat(found, bool(problems), wanted and not origin, wanted and not affordable)
    if not estimate.status.ok:
        problems, caveat = [f"The filter failed. {estimate.status.message}"], ""
    elif not problems and not dof.any():
        problems, caveat = ["There are no readings by which to judge the filter."], ""
    return Diagnosis(
        problems=problems,
        channels={name: channel for name, (channel, _) in examined.items()},
        nis=chi_square(total.sum(), dof.sum(), confidence),
        step_nis=chi_square(total, dof, confidence),
        normalized={name: one.whitened for name, one in series.items()},
        time=time,
        confidence=confidence,
        cures=found.cures,
        caveat=caveat,
    )


def _recoveries(estimate: Estimate) -> list[str]:
    """A smoother takes back the readings that a locked gate shut out, so no run of them is left."""
    if estimate.recovered is None or not np.any(estimate.recovered):
        return []
    times = [f"{time:.12g}" for time in np.asarray(estimate.time)[np.asarray(estimate.recovered)]]
    return [
        f"The gate locked, and the state was let jump at time {listing(times, 3)}: "
        "the model allows no such jump, in the state or in a sensor's offset."
    ]


def _caveat(found: Search, faulted: bool, lacks_model: bool, too_large: bool) -> str:
    """What the verdict cannot say."""
    sentences = [BLIND_SPOT]
    if found.unchecked:
        names = listing(found.unchecked, 3)
        sentences = [f"{BLIND_SPOT[:-1]}, and nothing else checks {names} for one."]
    if found.searched and faulted and not (found.cures or found.forces):
        sentences.insert(0, "No sensor asks for an addition: look to the noise and the dynamics.")
    if lacks_model or too_large:
        keywords = "model= and data=" if lacks_model else "cures=True, which may take minutes,"
        sentences.append(f"Pass {keywords} to test for slow errors, scale factors and delays.")
    return " ".join(sentences)


def _origin(
    estimate: Estimate, model: Model | None, data: Data | None, options: dict[str, Any]
) -> Origin | None:
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"diagnose got an unexpected keyword argument {unknown[0]!r}")
    known = origin_of(estimate)
    if model is None and data is None and not options:
        return known
    if not (isinstance(model, Model) and isinstance(data, Data)):
        raise TypeError("diagnose takes model= and data= together, as a Model and a Data")
    if sorted(model.sensors) != sorted(estimate.innovations) or len(data.time) != len(
        estimate.time
    ):
        raise ValueError("This model and these data do not have the estimate's sensors and times.")
    return Origin(
        model, data, (known.options if known else {"passes": int(estimate.passes)}) | options
    )


def _states(estimate: Estimate) -> int:
    return (estimate._joint or estimate).cov.shape[-1]


def _by_sensor(estimate: Estimate) -> dict[str, dict[str, Series]]:
    time, states, found = np.asarray(estimate.time), _states(estimate), {}
    for sensor, each in estimate.innovations.items():
        columns = (
            np.asarray(array, float).reshape(len(time), -1).T
            for array in (each.value, each.std, each.whitened, each.weight)
        )
        names = element_names(sensor, each.whitened.shape[1:])
        found[sensor] = {
            name: Series(time, value, std, whitened, weight, under_wide_prior(std, states))
            for name, value, std, whitened, weight in zip(names, *columns, strict=True)
        }
    return found
