"""The Bayesian method: a smoother, first linearised about the direct method's answer."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrecon.estimation import Estimate, smooth
from jaxrecon.model import At, Data, Model, as_arrays, resolve
from jaxrecon.studies import Fit, Problem, error_budget, minimize
from jaxrecon.systems.entry._aids import Aid
from jaxrecon.systems.entry._air import ModelC, State, density_and_pressure
from jaxrecon.systems.entry._direct import Direct
from jaxrecon.systems.entry._dispersions import Dispersions
from jaxrecon.systems.entry._model import Flight
from jaxrecon.systems.entry._motion import Motion, Vectors
from jaxrecon.systems.entry._profile import Columns, Profile, Reconstruction, make_profile
from jaxrecon.systems.entry._record import AxialRecord
from jaxrecon.systems.entry._reference import ReferenceAir, reference_air
from jaxrecon.systems.entry._settings import Misfit, Settings, marked
from jaxrecon.systems.entry._setup import Entry

SMOOTHING: dict[str, Any] = {"passes": 30, "tolerance": 0.05}  # the tolerance is in sigmas
ROUGH_TOLERANCE = 1e3  # one pass, as a rule


class EntryProblem(eqx.Module):
    """An entry set up for the engine, from `entry_problem`, to run with any of its parts.

    For example, `smooth(problem.model(), problem.data(), guess=problem.guess(), adapt=...)`, and
    then `problem.profile(estimate)`. The sensor "accelerometer" has the axial channel and, given
    C_N, the two lateral ones. Each aid is a further sensor under its own name. `first` holds the
    direct method's answer under the names of a `Profile`, without error bars.
    """

    entry: Entry
    motion: Motion
    aids: dict[str, Aid]
    settings: Settings
    reference: ReferenceAir
    position: Vectors
    velocity: Vectors
    first: Columns
    learned_along: ReferenceAir  # `reference`, until the problem is `refined`

    @property
    def record(self) -> AxialRecord:
        return self.motion.record

    @property
    def free_settings(self) -> Settings:
        return marked(self.settings, self.record.noise)

    def flight(self) -> Flight:
        return Flight(self.entry, self.motion, self.settings, self.reference)

    def model(self) -> Model:
        return self.flight().model(self.aids)

    def data(self) -> Data:
        reading, inputs = self.motion.data()
        readings, every = {"accelerometer": reading}, dict[str, Any](self.reference.inputs | inputs)
        for name, aid in self.aids.items():
            if name in readings or name in every:
                raise ValueError(f"the name {name!r} is taken: give that aid another")
            readings[name], every[name] = aid.on_rows(jnp.asarray(self.record.time))
        return Data(self.record.time, readings, every)

    def guess(self) -> State:
        """The direct method's answer, as a history of the state."""
        history = dict.fromkeys(self.motion.further_leaves(), 0 * self.position)
        history |= {"position": self.position, "velocity": self.velocity}
        return history | self.reference.history(self.settings.air)

    def profile(self, estimate: Estimate) -> Profile:
        derived, time = estimate.derive(self.flight().profile_row), jnp.asarray(self.record.time)
        sounded = flying = self.record.flying
        for aid in self.aids.values():
            if aid.measures_air:
                read = ~jnp.isnan(aid.on_rows(time)[0]).reshape(time.size, -1)[:, 0]
                sounded |= (jnp.cumsum(read) > 0) & (jnp.cumsum(read[::-1])[::-1] > 0)
        mean, std = dict(derived.mean), dict(derived.std)
        for columns in (mean, std):
            for name in {"alpha", "axial_coefficient"} & set(columns):
                columns[name] = jnp.where(flying, columns[name], jnp.nan)
        return make_profile(time, mean, std, self.reference.supported & sounded, estimate.status.ok)

    def refined(self) -> "EntryProblem":
        """The problem set to learn along a first smoothing, if lateral forces are read.

        Dead reckoning knows no wind, so its angle of attack jumps in a bank reversal. Noise
        learned along it would take those jumps for a rough atmosphere.
        """
        if not self.motion.reads_lateral_force:
            return self
        model, data, guess = _assemble(self)
        rough = _smooth(model, data, guess=guess, tolerance=ROUGH_TOLERANCE, throw=False)
        return dataclasses.replace(self, learned_along=_rough_reference(self, rough))

    def learn(self, **options: Any) -> Fit:
        """Fit the noise, the roughness and the unsteadiness. `options` go to `minimize`."""
        misfit = Misfit(self.record, self.learned_along)
        options.setdefault("tolerance", 1e-6)
        return minimize(misfit, self.free_settings, **options)

    def using(self, settings: Settings) -> "EntryProblem":
        return dataclasses.replace(self, settings=as_arrays(resolve(settings)))

    def stated(self, *, free: bool = False) -> Problem:
        """As the engine's `Problem`; with `free`, one whose `solve` first learns the settings."""
        settings = self.free_settings if free else self.settings
        model, data, guess = _assemble(dataclasses.replace(self, settings=settings))
        tuner = self._tune if free else None
        return Problem(model, data, self._outputs, guess=guess, estimator=_smooth, tuner=tuner)

    def solve(
        self, fit: Fit | None = None, *, budget: bool = False, **options: Any
    ) -> "BayesianResult":
        """Smooth, with the settings of `fit` if one is given. See `bayesian` for the rest."""
        problem = self if fit is None else self.using(fit.model)
        stated = problem.stated()
        estimate = _smooth(stated.model, stated.data, guess=stated.guess, **options)
        profile = problem._outputs(estimate)
        if budget:
            profile = problem.with_budget(profile, dataclasses.replace(stated, options=options))
        return BayesianResult(profile, estimate, problem, fit)

    def with_budget(self, profile: Profile, solved: Problem) -> Profile:
        """The profile of a problem from `stated`, with each cause's part of its variance."""
        model, output = _with_prior(solved.model), self.flight().profile_row
        options = SMOOTHING | {"guess": solved.guess, **solved.options}
        parts = error_budget(model, solved.data, output, estimator=smooth, **options)
        names = _CAUSES | self.motion.causes
        return dataclasses.replace(profile, variance=_by_cause(parts.variance, profile.std, names))

    def dispersions(self) -> Dispersions:
        """A simulator of flights like this one, for a Monte Carlo study."""
        return Dispersions(self.entry, self.motion, self.aids, self.settings.noise, self.first)

    def _outputs(self, estimate: Estimate) -> Any:  # a `Profile`, which serves as a `Series`
        return _profile(self, estimate)

    def _tune(self, model: Model, data: Data, *, progress: bool) -> Fit:
        """`learn`, from those readings that `data` still has."""
        gone = jnp.isnan(data.readings["accelerometer"]).reshape(data.time.size, -1)[:, 0]
        readings = jnp.where(gone, jnp.nan, self.record.deceleration)
        problem = eqx.tree_at(lambda old: old.motion.record.deceleration, self, readings)
        return problem.learn(progress=progress, standard_errors=True)


class BayesianResult(Reconstruction):
    """The profile, the smoother's estimate, the problem as it was solved, and the fit if any."""

    estimate: Estimate
    problem: EntryProblem
    fit: Fit | None


@eqx.filter_jit
def problem_around_direct(entry: Entry, motion: Motion, learn_noise: bool) -> EntryProblem:
    """With model C and no aids, so that other choices share the compiled program."""
    method = Direct(entry, motion, learn_noise)
    first, _ = method.solve()
    reference = reference_air(method, first)
    smoothed = first._replace(density=first.smooth_density, pressure=first.smooth_pressure)
    columns = method.columns(smoothed, method.no_errors())
    exact, time = jax.tree.map(jnp.zeros_like, columns), jnp.asarray(motion.record.time)
    supported = reference.supported & motion.record.flying
    shown = make_profile(time, columns, exact, supported, jnp.array(True)).mean
    settings = Settings(method.noise, ModelC(), entry.vehicle.unsteadiness)
    path = (first.position, first.velocity)
    return EntryProblem(entry, motion, {}, settings, reference, *path, shown, reference)


@eqx.filter_jit
def _rough_reference(problem: EntryProblem, rough: Estimate) -> ReferenceAir:
    def along(x: State, at: At) -> tuple[Array, ...]:
        steady = x | {"unsteady": jnp.zeros(2)}
        return problem.flight().accelerometer(steady, at)[0], *density_and_pressure(x, at.inputs)

    reference, (drag, density, pressure) = problem.reference, rough.derive(along).mean
    # Where the air is lost in noise, a bias can make the expected reading negative.
    return jax.tree.map(
        lambda new, old: jnp.where(reference.supported & (drag > 0), new, old) if new.ndim else old,
        dataclasses.replace(reference, drag=drag, density=density, pressure=pressure),
        reference,
    )


_CAUSES = {
    **dict.fromkeys(("position", "velocity"), "entry_state"),
    **dict.fromkeys(("log_density", "log_pressure", "growth", "lapse"), "upper_boundary"),
    **dict.fromkeys(("accelerometer", "noise"), "sensor_noise"),
    "tilt": "attitude",
    "unsteady": "unsteady_drag",
}


def _by_cause(
    variance: Mapping[str, Columns], std: Columns, names: dict[str, str]
) -> dict[str, Columns]:
    """The engine's sources, gathered under the names that the direct method gives them."""
    causes: dict[str, Columns] = {}
    for source, columns in variance.items():
        kind, _, leaves = source.partition(".")
        leaf = re.split(r"[,\[]", leaves)[0]
        cause = names.get(leaf, leaf or kind)
        if kind == "process":
            cause = {"upper_boundary": "fine_structure", "entry_state": "swing"}.get(cause, cause)
        # Starting from zero times the sigma leaves NaN wherever the profile has it.
        earlier = causes.get(cause) or {name: 0 * np.asarray(std[name]) for name in columns}
        causes[cause] = {name: earlier[name] + np.asarray(columns[name]) for name in columns}
    return causes


def _smooth(model: Model, data: Data, **options: Any) -> Estimate:
    return smooth(_with_prior(model), data, **SMOOTHING | options)


def _with_prior(model: Model) -> Model:
    """The prior depends on the roughness, which may have been `Free` when it was made."""
    return model.replace(prior=_prior(model.dynamics.rate.__self__))  # type: ignore[union-attr]


_prior = eqx.filter_jit(Flight.prior)


@eqx.filter_jit
def _assemble(problem: EntryProblem) -> tuple[Model, Data, State]:
    return problem.model(), problem.data(), problem.guess()


@eqx.filter_jit
def _profile(problem: EntryProblem, estimate: Estimate) -> Profile:
    return problem.profile(estimate)
