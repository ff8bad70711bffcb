"""One Monte Carlo run, and the sums through which it enters a study's statistics."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxrecon.kernels import computed_once, row_sums

# The half-width of a Gaussian's central 95%, in standard deviations.
BAND = 1.959963984540054

# Sums are filed under (kind, estimator's label, quantity's name), in the order of the trial.
Key = tuple[str, str, str]


class Trial(eqx.Module):
    """What one Monte Carlo run hands back to `run_trials`.

    Attributes:
        estimate: Arrays by name. An entry that is NaN here or in `truth` is not scored.
        std: The reported standard deviations. A name left out is scored for error alone.
        truth: The true values, under the names of `estimate`.
        ok: False marks the run as failed; so does an infinite error, or nothing to score.
            A failed run is counted and listed, and enters no statistic.
        record: Small arrays to keep for every run, for medians or histograms.
        chi_square: Pairs of a statistic and its degrees of freedom, such as NEES at each step,
            to be averaged over the runs and set against their bounds.
    """

    estimate: Mapping[str, ArrayLike]
    std: Mapping[str, ArrayLike]
    truth: Mapping[str, ArrayLike]
    ok: ArrayLike = True
    record: Mapping[str, ArrayLike] = eqx.field(default_factory=dict)
    chi_square: Mapping[str, tuple[ArrayLike, ArrayLike]] = eqx.field(default_factory=dict)


class Terms(NamedTuple):
    """What one entry of one run adds to the sums; `z` is the error over the reported sigma."""

    count: Any  # type: ignore[assignment]
    error: Any
    error2: Any
    error4: Any
    banded: Any  # one where there is a reported sigma to judge
    variance: Any
    z2: Any
    z4: Any
    covered: Any


def tally(outcome: Trial | Mapping[str, Trial]) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """A run's terms of the sums over runs, and what is kept of it run by run."""
    trials = _labelled(outcome)
    sums: dict[Key, Array] = OrderedDict()
    kept: dict[Key, Array] = OrderedDict()
    pairing: dict[str, list[Array]] = {}
    for label, trial in trials.items():
        terms = {name: _terms(name, trial) for name in trial.estimate}
        ok = _succeeded(trial, list(terms.values()))
        kept["ok", label, ""] = ok
        for name, term in terms.items():
            pointwise = jnp.where(ok, jnp.stack(term), 0)
            # Entries of one run are correlated, so intervals come from the spread of whole runs.
            whole = row_sums(pointwise)
            shape = jnp.shape(trial.estimate[name])
            sums["pointwise", label, name] = pointwise.reshape(len(term), *shape)
            sums["pooled", label, name] = jnp.outer(whole, whole)
            count, square = Terms(*whole).count, Terms(*whole).error2
            mean_square = square / jnp.maximum(count, 1)
            pairing.setdefault(name, []).append(jnp.stack([count > 0, mean_square, mean_square**2]))
        for name, (value, dof) in trial.chi_square.items():
            pair = jnp.stack(jnp.broadcast_arrays(jnp.asarray(value, float), dof))
            sums["chi_square", label, name] = jnp.where(ok & ~jnp.isnan(pair[0]), pair, 0)
        for name, value in trial.record.items():
            kept["record", label, name] = jnp.where(ok, jnp.asarray(value, float), jnp.nan)
    for name, rows in pairing.items():
        if len(rows) == len(trials) > 1:
            stacked = jnp.stack(rows)
            sums["paired", "", name] = stacked[:, None, :, None] * stacked[None, :, None, :]
    return sums, kept


def _labelled(outcome: Trial | Mapping[str, Trial]) -> Mapping[str, Trial]:
    if isinstance(outcome, Trial):
        return {"": outcome}
    if (
        isinstance(outcome, Mapping)
        and outcome
        and all(isinstance(trial, Trial) for trial in outcome.values())
        and all(isinstance(label, str) and label for label in outcome)
    ):
        return outcome
    raise TypeError(
        "A trial must return a Trial, or a dict of them under text labels; "
        f"this one returned a {type(outcome).__name__}."
    )


def _terms(name: str, trial: Trial) -> Terms:
    if name not in trial.truth:
        raise ValueError(f"Trial.truth lacks {name!r}; it has {list(trial.truth)}.")
    estimate = jnp.asarray(trial.estimate[name], float)
    truth = _shaped_like(estimate, trial.truth[name], f"truth[{name!r}]")
    std = _shaped_like(estimate, trial.std.get(name, jnp.nan), f"std[{name!r}]")
    # XLA vectorises along the last axis only.
    estimate, truth, std = computed_once((estimate.ravel(), truth.ravel(), std.ravel()))

    scored = ~jnp.isnan(estimate) & ~jnp.isnan(truth)
    error = jnp.where(scored, estimate - truth, 0)
    # A value that is known exactly has no band to judge, unless it is wrong beyond rounding.
    wrong = jnp.abs(error) > jnp.finfo(error.dtype).eps ** 0.75 * jnp.abs(truth)
    banded = scored & ((std > 0) | ((std == 0) & wrong))
    z2 = jnp.where(banded, error / std, 0) ** 2
    return Terms(
        count=scored,
        error=error,
        error2=error**2,
        error4=error**4,
        banded=banded,
        variance=jnp.where(banded, std**2, 0),
        z2=z2,
        z4=z2**2,
        covered=banded & (z2 <= BAND**2),
    )


def _shaped_like(estimate: Array, given: ArrayLike, field: str) -> Array:
    array = jnp.asarray(given, float)
    if array.shape != estimate.shape[estimate.ndim - array.ndim :]:
        raise ValueError(
            f"Trial.{field} has shape {array.shape}, but the estimate has {estimate.shape}."
        )
    return jnp.broadcast_to(array, estimate.shape)


def _succeeded(trial: Trial, terms: list[Terms]) -> Bool[Array, ""]:
    if unknown := [name for name in trial.std if name not in trial.estimate]:
        raise ValueError(f"Trial.std has {unknown}, which the estimate lacks.")
    ok = jnp.all(jnp.asarray(trial.ok, bool))
    if not terms:
        return ok
    finite = jnp.array([jnp.all(jnp.isfinite(term.error2)) for term in terms])
    scored = jnp.array([jnp.any(term.count) for term in terms])
    return ok & jnp.all(finite) & jnp.any(scored)
