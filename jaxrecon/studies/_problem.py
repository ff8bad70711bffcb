"""A reconstruction stated whole, so that one piece of code can tune it, solve it and score it."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrecon.estimation import Estimate, smooth, without_readings
from jaxrecon.model import Data, Model
from jaxrecon.model._free import is_free, resolve
from jaxrecon.model._layout import path_name
from jaxrecon.studies._fit import Fit
from jaxrecon.studies._mixing import mixture
from jaxrecon.studies._parameters import assign
from jaxrecon.studies._posterior import Posterior
from jaxrecon.studies._run_trials import run_trials
from jaxrecon.studies._series import Series, Units
from jaxrecon.studies._simulate import Simulation, simulate
from jaxrecon.studies._study import Study
from jaxrecon.studies._trial import Trial
from jaxrecon.studies._tune import tune

_WILD_SIGMAS = 5.0
_MOST_ROUNDS = 8
# Less than a fit's own defaults: a flight's values are few, and its runs are long.
_EVALUATIONS, _DRAWS = 120, 12
_TRAINING_RUN = 2**32 - 1  # a number that no study reaches


class Solution(NamedTuple):
    """What `Problem.solve` finds.

    Attributes:
        problem: With the tuned values in place of its marks.
        series: Its outputs.
        estimate: The estimator's own result.
        fits: Empty if nothing was `Free`; a second for the marks that the `tuner` left.
        warnings: Doubts about the tuning, and so about the bands.
    """

    problem: "Problem"
    series: Series
    estimate: Estimate
    fits: tuple[Fit, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit | None:
        """The first of `fits`, if there is one."""
        return self.fits[0] if self.fits else None

    def __repr__(self) -> str:
        return "\n".join(map(repr, [*self.fits, self.series])) + "".join(
            f"\n{w}" for w in self.warnings
        )


class Problem(eqx.Module):
    """All that a reconstruction needs. It is a pytree, and `dataclasses.replace` varies it.

    Attributes:
        model: Its free values are the `Free` marks in it and in `options`.
        data: The record.
        outputs: From the estimate to what is reported.
        guess: A history for the estimator to linearise about first.
        estimator: `smooth`, `filter`, or a function that is called as they are, such as
            `equinox.Partial(smooth, passes=10)`. With one of your own, `model` may be any pytree,
            and the estimate anything that `outputs` takes.
        options: The estimator's parts: `method`, `adapt` and `outliers`.
        tuner: Called as `tune` is, in its place: `tuner(model, data, progress=, **options)`. Its
            values go back into the marks by name, so it may fit a cheaper model. Any marks that
            it leaves are tuned afterwards, on the whole model.
        truth: A pure JAX function from a random key to a simulated problem like this one, and the
            true values of its outputs by name. Without it a study simulates `model` itself.
    """

    model: Model | PyTree
    data: Data
    outputs: Callable[[Estimate], Series]
    _: dataclasses.KW_ONLY
    guess: PyTree = None
    estimator: Callable[..., Estimate] = smooth
    options: Mapping[str, Any] = eqx.field(default_factory=dict)
    tuner: Callable[..., Fit] | None = None
    truth: Callable[[PRNGKeyArray], tuple["Problem", Mapping[str, Array]]] | None = None

    def tune(self, *, progress: bool = False) -> tuple[Fit, ...]:
        """Fit the free values, as `Solution.fits`.

        With `outliers`, a robust likelihood would give the scale of its own distribution, which
        for Student's t is a sixth too small. So the rule only finds the wild readings: those that
        it rejects, or weighs as if five sigmas off. The rest are fitted as normal, and the two
        steps take turns until they agree.
        """
        fits: list[Fit] = []
        problem = self
        for tuner in (self.tuner, None):
            if problem._is_free():
                fits.append(problem._tuned_by(tuner, progress))
                problem = problem.using(fits[-1].values)
        return tuple(fits)

    def using(self, values: Mapping[str, Any]) -> Self:
        """The problem with these values, by name, in place of their marks."""
        model, options = (_settled(tree, values) for tree in (self.model, self.options))
        return dataclasses.replace(self, model=model, options=options)

    def solve(self, *, progress: bool = False, throw: bool = True) -> Solution:
        """Tune any free values, then estimate, with bands that carry the tuning's uncertainty.

        Without free values it works under `jit` and `vmap`.

        Args:
            progress: Whether the tuning shows its progress.
            throw: Whether a numerical failure raises `EstimationError`, as for `smooth`.
        """
        fits = list(self.tune(progress=progress))
        best = {name: value for fit in fits for name, value in fit.values.items()}
        tuned = self.using(best)
        estimate = tuned._estimate(throw)
        doubts = [f"Tuning did not converge: {fit.message}" for fit in fits if not fit.converged]
        if fits and isinstance(estimate, Estimate):
            try:
                fits = [
                    fit.with_posterior(max_evaluations=_EVALUATIONS, draws=_DRAWS) for fit in fits
                ]
            except ValueError as error:
                doubts.append(f"The bands take the tuned values as exact. {error}")
            else:
                estimate, rough = self._mixed(estimate, [fit.posterior for fit in fits], best)
                doubts += [
                    "The tuned values are poorly determined, so the bands are rough."
                ] * rough
        return Solution(tuned, self.outputs(estimate), estimate, tuple(fits), tuple(doubts))

    def monte_carlo(
        self, units: Mapping[str, str] | None = None, *, runs: int, seed: int = 0, **options: Any
    ) -> Study:
        """Score the outputs on simulated problems.

        Free values are tuned once, on one further draw that is not scored.

        Args:
            units: The outputs to score and their units, as for `Series.against`.
            runs, seed, options: Those of `run_trials`.
        """
        values: dict[str, Any] = {}
        if self._is_free():
            key = jax.random.fold_in(jax.random.key(seed), _TRAINING_RUN)
            training = eqx.filter_jit(Problem._draw)(self, key)[0]
            for fit in training.tune(progress=options.get("progress", True)):
                values |= fit.values
        trial = _Trial(self, values, None if units is None else Units(units))
        return run_trials(trial, runs=runs, seed=seed, **options)

    def _draw(self, key: PRNGKeyArray) -> tuple["Problem", PyTree]:
        if self.truth is not None:
            return self.truth(key)
        drawn = simulate(self.model, self.data, key)
        return dataclasses.replace(self, data=drawn.data), drawn

    def _mixed(
        self, estimate: Estimate, posteriors: list[Posterior], best: dict[str, Any]
    ) -> tuple[Estimate, bool]:
        """The mixture over the tuned values' draws, and whether those are too few or failed."""

        def run(values: dict[str, Any]) -> Estimate:
            return self.using(best | values)._estimate(throw=False)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mixed = mixture(estimate, run, functools.reduce(_paired, posteriors))
        return mixed, any("tuned values" in str(each.message) for each in caught)

    def _is_free(self) -> bool:
        return _has_marks((self.model, self.options))

    def _estimate(self, throw: bool) -> Estimate:
        model, options = resolve((self.model, self.options))
        return self.estimator(model, self.data, throw=throw, **self._start(), **options)

    def _start(self) -> dict[str, Any]:
        return {} if self.guess is None else {"guess": self.guess}

    def _tuned_by(self, tuner: Callable[..., Fit] | None, progress: bool) -> Fit:
        options = dict(self.options)
        # A rule with a setting to tune must stay in the likelihood.
        rules = None if _has_marks(options.get("outliers")) else options.pop("outliers", None)
        if tuner is None:
            tuner = tune
            if self.guess is not None:
                options |= {"estimator": smooth, **self._start()}
        if rules is None:
            return tuner(self.model, self.data, progress=progress, **options)
        wild = self._wild_readings()
        for _ in range(_MOST_ROUNDS):
            fit = tuner(self.model, without_readings(self.data, wild), progress=progress, **options)
            before, wild = wild, self.using(fit.values)._wild_readings()
            if all(np.array_equal(before[name], wild[name]) for name in wild):
                break
        return fit

    def _wild_readings(self) -> dict[str, Array]:
        found, rules = self._estimate(throw=False).innovations, resolve(self.options["outliers"])
        if not isinstance(rules, Mapping):
            rules = dict.fromkeys(found, rules)
        limits = {
            name: rule.weight(jnp.array([_WILD_SIGMAS])) for name, rule in rules.items() if rule
        }
        return {
            name: (found[name].weight <= limit[0]) & (found[name].weight < 1)
            for name, limit in limits.items()
        }


class _Trial(eqx.Module):
    problem: Problem
    values: dict[str, Any]
    units: Units | None = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> Trial:
        drawn, truth = self.problem._draw(key)
        estimate = drawn.using(self.values)._estimate(throw=False)
        if isinstance(truth, Simulation):
            truth = drawn.outputs(_at_truth(estimate, truth.truth)).mean
        return drawn.outputs(estimate).against(truth, self.units)


def _has_marks(tree: PyTree) -> bool:
    return any(map(is_free, jax.tree.leaves(tree, is_leaf=is_free)))


def _paired(first: Posterior, second: Posterior) -> Posterior:
    """Draws of two independent posteriors, which keep the weights of each.

    Each set is laid along the unit interval by weight, and the draws that overlap are paired.
    """
    ends = [np.cumsum(each.weights) / np.sum(each.weights) for each in (first, second)]
    edges = np.unique(np.concatenate([[0.0], *ends]).round(12))
    values = {
        name: np.asarray(drawn)[np.searchsorted(end, (edges[1:] + edges[:-1]) / 2)]
        for each, end in zip((first, second), ends, strict=True)
        for name, drawn in each.values.items()
    }
    worth = min(float(np.asarray(each.effective_size)) for each in (first, second))
    return dataclasses.replace(first, values=values, weights=np.diff(edges), effective_size=worth)


def _at_truth(estimate: Estimate, truth: PyTree) -> Estimate:
    """A simulation keeps only the user's state, so an output that reads more is not scored."""
    exact = dataclasses.replace(estimate, mean=truth, _joint=None)
    if (joint := estimate._joint) is None:
        return exact
    own = exact._whole.mean
    mean = jnp.full_like(joint.mean, jnp.nan).at[:, : own.shape[1]].set(own)
    return dataclasses.replace(exact, _joint=dataclasses.replace(joint, mean=mean))


def _settled(tree: PyTree, values: Mapping[str, Any]) -> PyTree:
    """Each mark that `values` names becomes its plain value, and the others stay."""

    def is_named(path: tuple, mark: Any) -> bool:
        name = mark.name or path_name(path) or "value"
        return any(key == name or key.startswith(f"{name}.") for key in values)

    named = jax.tree.map_with_path(
        lambda path, node: is_free(node) and is_named(path, node), tree, is_leaf=is_free
    )
    known, others = eqx.partition(tree, named, is_leaf=is_free)
    return jax.tree.map(
        lambda value, other: other if value is None else resolve(value),
        assign(known, values),
        others,
        is_leaf=lambda node: node is None or is_free(node),
    )
