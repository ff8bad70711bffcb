"""Whether a filter's innovations behave as its model says that they should."""

import numpy as np

from jaxrecon.estimation import Estimate
from jaxrecon.model._layout import element_names
from jaxrecon.studies._diagnosis import Diagnosis, condensed
from jaxrecon.studies._innovation_tests import TESTS, Series, examine, under_wide_prior
from jaxrecon.studies._statistics import chi_square


def diagnose(
    estimate: Estimate, *, confidence: float = 0.99, cures: bool | None = None
) -> Diagnosis:
    """Test the innovations of a result of `filter` or `smooth`, and say what is wrong in words.

    Each channel is tested for size (over the record, and stretch by stretch), outliers, bias and
    whiteness. The tests share `1 - confidence` between them, so that is the most often that a
    consistent filter is faulted, however many channels it has.
    """
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
    time = np.asarray(estimate.time)
    if time.ndim != 1:
        raise ValueError("diagnose takes one run; for a batch, see monte_carlo.")
    series = {name: one for each in _by_sensor(estimate).values() for name, one in each.items()}
    risk = (1 - confidence) / (TESTS * max(len(series), 1))

    examined = {name: examine(name, one, risk) for name, one in series.items()}
    kinds = {finding.kind for _, found in examined.values() for finding in found}
    if "small" in kinds and kinds & {"correlated", "biased", "persistent", "large", "lockout"}:
        examined = {name: examine(name, one, risk, suspect=True) for name, one in series.items()}
    squares = np.reshape(
        [np.where(one.tested(risk), one.whitened**2, np.nan) for one in series.values()],
        (-1, len(time)),
    )
    total, dof = np.nansum(squares, axis=0), np.isfinite(squares).sum(axis=0)

    problems = condensed([finding for _, found in examined.values() for finding in found])
    if not estimate.status.ok:
        problems = [f"The filter failed. {estimate.status.message}"]
    elif not problems and not dof.any():
        problems = ["There are no readings by which to judge the filter."]
    return Diagnosis(
        problems=problems,
        channels={name: channel for name, (channel, _) in examined.items()},
        nis=chi_square(total.sum(), dof.sum(), confidence),
        step_nis=chi_square(total, dof, confidence),
        normalized={name: one.whitened for name, one in series.items()},
        time=time,
        confidence=confidence,
    )


def _by_sensor(estimate: Estimate) -> dict[str, dict[str, Series]]:
    time, found = np.asarray(estimate.time), {}
    states = estimate.cov.shape[-1]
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
