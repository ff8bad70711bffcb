"""`filter` and `smooth`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrecon.estimation._adaptation import Adaptation
from jaxrecon.estimation._belief import Parts, Reference, Scores
from jaxrecon.estimation._estimate import Estimate, Innovations
from jaxrecon.estimation._guards import Fault
from jaxrecon.estimation._methods import Method
from jaxrecon.estimation._origin import Origin, remember
from jaxrecon.estimation._outliers import Outliers, recovering
from jaxrecon.estimation._padding import padding_of
from jaxrecon.estimation._passes import (
    Moments,
    Pass,
    Record,
    first_imprecise,
    run_pass,
    solving_for_all,
    void_if,
)
from jaxrecon.estimation._relinearize import relinearize
from jaxrecon.estimation._resume import (
    Checkpoint,
    Kept,
    after,
    as_checkpoint,
    guess_after,
    on_its_clock,
    resumed,
)
from jaxrecon.estimation._running import run_model
from jaxrecon.estimation._status import Status, raise_failure
from jaxrecon.model import Data, Model
from jaxrecon.model._arrays import as_float_tree, check_precision, working_dtype
from jaxrecon.model._data import check_shapes, rows_of
from jaxrecon.model._free import resolve
from jaxrecon.model._joint import Joint
from jaxrecon.model._model import require_count
from jaxrecon.model._settings import setting
from jaxrecon.model._system import System


class Settings(NamedTuple):
    """An estimator's options, checked."""

    parts: Parts
    passes: int = 0  # none for a filter
    tolerance: Any = None
    guess: Any = None
    start: Checkpoint | None = None


def filter(
    model: Model,
    data: Data,
    *,
    method: Method | None = None,
    adapt: Adaptation | Sequence[Adaptation] = (),
    outliers: Outliers | Mapping[str, Outliers | None] | None = None,
    start: Any = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from the readings up to that time.

    It compiles itself, and works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        model: What is estimated, and how it is seen.
        data: The readings and inputs.
        method: How to linearise: `EKF()`, the default, `Unscented()` or `Cubature()`.
        adapt: Parts that learn noise from the innovations, such as `AdaptSensorNoise`.
        outliers: `Gate()`, `Huber()`, `StudentT()` or another `Outliers`, for every sensor; or
            rules by sensor, as in `{"radar": Gate()}`, which leave the other sensors Gaussian.
        start: A result to go on from, in place of the prior: an `Estimate`, its `at_row(k)`, or a
            `FilterState`. The data holds only the rows that follow it.
        throw: Whether a numerical failure raises `EstimationError`. When it does not, and always
            under `jit` or `vmap`, `status` tells, and the estimate is NaN from the bad step on.
    """
    options = {"method": method, "adapt": adapt, "outliers": outliers}
    data, settings = _checked(model, data, Parts(method, adapt, outliers), start)
    return _run(model, data, settings, options, throw)


def smooth(
    model: Model,
    data: Data,
    *,
    method: Method | None = None,
    adapt: Adaptation | Sequence[Adaptation] = (),
    outliers: Outliers | Mapping[str, Outliers | None] | None = None,
    passes: int = 1,
    tolerance: float | None = None,
    guess: Any = None,
    start: Any = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each time from all the readings.

    The arguments are those of `filter`, and:

    Args:
        passes: How many times to filter and smooth. Each pass after the first linearises the whole
            record about the one before, which is Gauss-Newton on the posterior (Bell 1994), with
            damped steps. Ending over 3 sigmas from the answer is `NOT_CONVERGED`, though the last
            estimate is kept. A gate that locks adds up to three passes.
        tolerance: Stop once a pass moves no estimate by more than this many sigmas. Using up
            `passes` first is then the failure.
        guess: An `Estimate`, or a history like its `mean`, to linearise the first pass about.
    """
    options: dict[str, Any] = {"method": method, "adapt": adapt, "outliers": outliers}
    options |= {"passes": passes, "tolerance": tolerance, "guess": _as_guess(guess)}
    data, settings = smoothing(model, data, **options, start=start)
    return _run(model, data, settings, options, throw)


def smoothing(
    model: Model,
    data: Data,
    *,
    method: Any = None,
    adapt: Any = (),
    outliers: Any = None,
    passes: Any = 1,
    tolerance: Any = None,
    guess: Any = None,
    start: Any = None,
) -> tuple[Data, Settings]:
    """Check the arguments of `smooth`. The data comes back on the clock of any `start`."""
    passes = require_count(passes, "passes")
    if tolerance is not None:
        if passes == 1 and guess is None:
            raise ValueError("tolerance= compares two passes; set passes= to the most to allow")
        tolerance = setting(tolerance, "tolerance", above=0)
    data, settings = _checked(model, data, Parts(method, adapt, outliers), start)
    return data, settings._replace(passes=passes, tolerance=tolerance, guess=_as_guess(guess))


def set_up(
    model: Model, data: Data, settings: Settings
) -> tuple[list[tuple[System, Parts]], Record, Settings]:
    """As `bind`, for each filter: a second solves for any consider parameters.

    A resumed record gains a first row, and so does its guess.
    """
    start, parts = settings.start, resolve(settings.parts)
    system, record = bind(model, data if start is None else after(start, data))
    systems = [system, solving_for_all(system)] if system.considered.any() else [system]
    if start is None:
        return [(each, parts) for each in systems], record, settings
    elapsed = record.at.elapsed.at[0].set(start.elapsed.astype(system.dtype))
    record = record._replace(at=record.at._replace(elapsed=elapsed))
    at = jax.tree.map(lambda column: column[0], record.at)
    pairs = zip(systems, start.priors, strict=False)
    filters = [resumed(each, parts, at, prior, start) for each, prior in pairs]
    return filters, record, settings._replace(guess=guess_after(start, system, settings.guess))


def bind(model: Model, data: Data) -> tuple[System, Record]:
    """The flat view of a model and its data. Call it while tracing."""
    check_shapes(data)
    model = resolve(model)
    dtype = working_dtype(model, data.readings, data.inputs)
    at = rows_of(data, dtype)
    first_at, first_readings = jax.tree.map(lambda column: column[0], (at, data.readings))
    system = System(model, first_at, first_readings, dtype)
    at = system.as_read(at)
    readings = jax.vmap(lambda _, row: system.pack_readings(row))(at.t, data.readings)
    return system, Record(at, readings, padding_of(data))


def innovations_by_sensor(system: System, scores: Scores) -> dict[str, Innovations]:
    weight = scores.weight
    if weight is None:
        weight = jnp.where(jnp.isnan(scores.innovation), scores.innovation, 1)
    given = {
        "value": scores.innovation,
        "std": scores.std,
        "whitened": scores.whitened,
        "weight": weight,
    }
    columns = {field: system.unpack_readings(column) for field, column in given.items()}

    def nis(whitened: Array) -> Array:
        missing = jnp.isnan(whitened)
        total = jnp.sum(jnp.where(missing, 0, whitened) ** 2, axis=-1)
        return jnp.where(missing.all(axis=-1), jnp.nan, total)

    return {
        sensor.name: Innovations(
            **{field: column[sensor.name] for field, column in columns.items()},
            nis=nis(scores.whitened[..., sensor.span]),
        )
        for sensor in system.sensors
    }


def own_moments(system: System, moments: Moments) -> dict[str, Any]:
    """The `mean`, `std` and `cov` of the user's state, and the `_joint` with any that it adds."""
    layout = system.state
    return {
        "mean": layout.unpack(moments.mean),
        "std": layout.unpack_tangent(moments.std),
        "cov": moments.cov[..., : layout.size, : layout.size],
        "_joint": None if system.layout is layout else system.joint(moments.mean, moments.cov),
    }


def _as_guess(guess: Any) -> Any:
    return guess._whole if isinstance(guess, Estimate) else as_float_tree(guess, "guess")


def _checked(model: Any, data: Any, parts: Parts, start: Any) -> tuple[Data, Settings]:
    if not (isinstance(model, Model) and isinstance(data, Data)):
        raise TypeError(
            f"Expected a Model and a Data; given {type(model).__name__} and {type(data).__name__}"
        )
    check_precision(model, "The model")
    start = as_checkpoint(start)
    return data if start is None else on_its_clock(data, start), Settings(parts, start=start)


def _run(
    model: Model, data: Data, settings: Settings, options: dict[str, Any], throw: bool
) -> Estimate:
    estimate = run_model(_estimate, model, data, settings)
    resuming = {} if settings.start is None else {"start": settings.start}
    remember(estimate, Origin(model, data, options | resuming))
    if throw:
        raise_failure(estimate.status)
    return estimate


@eqx.filter_jit
def _estimate(model: Model, data: Data, settings: Settings) -> Estimate:
    ((system, parts), *solving), record, settings = set_up(model, data, settings)
    result, reference, count = final_pass(system, parts, record, *settings[1:4])

    solved = run_pass(*solving[0], record, reference, smoothing=False) if solving else result
    kept = Kept.of(result, solved)
    ruling = (
        None if reference is None or reference.jump is None else (reference.barred, reference.jump)
    )
    inputs, by_row = (
        record.at.inputs,
        [each._replace(last=cast(Any, None)) for each in (result, solved)],
    )
    if settings.start is not None:
        inputs, by_row, ruling, memories = jax.tree.map(
            lambda column: column[1:], (inputs, by_row, ruling, kept.memories)
        )
        kept = kept._replace(memories=memories)
    result, solved = by_row
    # The weights are those of the pass that made the estimate.
    scores = solved.scores._replace(weight=result.scores.weight)
    terms = void_if(solved.faults.fatal, scores.log_likelihood)
    faults = worse(result.faults, solved.faults) if solving else result.faults
    return Estimate(
        time=data.time,
        **own_moments(system, result.moments),
        log_likelihood=terms.sum(),
        step_log_likelihood=terms,
        innovations=innovations_by_sensor(system, scores),
        adaptation=result.adaptation,
        status=status_of(system, faults, first_imprecise(system, result)),
        passes=count,
        inputs=inputs,
        _layout=system.state,
        recovered=result.scores.recovered,
        _ruling=ruling,
        _dates=data.dates,
        _kept=kept,
    )


def worse(faults: Fault, others: Fault) -> Fault:
    """Of two passes' faults by row, the first's, unless the second's are graver."""
    own = faults.fatal[-1] | (others.code[-1] == 0) | ((faults.code[-1] != 0) & ~others.fatal[-1])
    return jax.tree.map(partial(jnp.where, own), faults, others)


def status_of(system: System, faults: Fault, imprecise: Array) -> Status:
    cause = faults.code[-1]
    first_bad = jnp.where(cause != 0, jnp.sum(faults.code != cause), -1).astype(jnp.int32)
    sensors = tuple(sorted(system.model.sensors))
    return Status(cause, first_bad, faults.sensor[-1], sensors, _imprecise=imprecise)


def final_pass(
    system: System, parts: Parts, record: Record, passes: int, tolerance: Any, guess: Any
) -> tuple[Pass, Reference | None, Array]:
    """The filter's pass or the smoother's last, what it was told, and the smoother's count."""
    if passes > 1 or guess is not None:
        first = first_reference(system, record, guess)
    elif passes and recovering(parts.outliers, system).any():
        first = Reference(None, None, jnp.zeros(len(record.readings), bool))
    else:
        return run_pass(system, parts, record, None, smoothing=passes == 1), None, jnp.int32(passes)
    return relinearize(system, parts, record, first, passes, tolerance)


def reference_of(
    system: System, record: Record, estimate: Estimate, relinearized: bool
) -> Reference:
    """With this, one more pass has the estimate's gains: its outliers, jumps and linearisation."""
    reference = Reference(None, None, jnp.zeros(len(record.readings), bool))
    if relinearized:
        reference = first_reference(system, record, estimate._whole)
    if estimate._ruling is None:
        return reference
    barred, jump = estimate._ruling
    if relinearized and estimate.recovered is not None:
        # Readings that the last pass rejected stay out, but for those that led it to recover.
        weights = {name: sensor.weight for name, sensor in estimate.innovations.items()}
        unplanned = (estimate.recovered & ~jump.any(axis=(1, 2))).any()
        barred |= (jax.vmap(system.pack_readings)(weights) == 0) & ~unplanned
    return reference._replace(barred=barred, jump=jump)


def first_reference(system: System, record: Record, guess: Any) -> Reference:
    steps = record.at.t.size
    mean, covariance = system.prior(jax.tree.map(lambda column: column[0], record.at))
    means = jnp.broadcast_to(mean, (steps, mean.size))
    cov = jnp.broadcast_to(covariance.matrix, (steps, *covariance.matrix.shape))
    if isinstance(guess, Joint) and guess.layout == system.layout and len(guess.mean) == steps:
        means, cov = guess.mean.astype(system.dtype), guess.cov.astype(system.dtype)
    elif guess is not None:
        guess = guess.state.unpack(guess.mean) if isinstance(guess, Joint) else guess
        for leaf in jax.tree.leaves(guess):
            if leaf.shape[:1] != (steps,):
                raise ValueError(f"guess: expected shape ({steps}, ...), given {leaf.shape}")
        pack = partial(system.state.pack, field="guess", dtype=system.dtype)
        means = jax.vmap(lambda row: system.whole(pack(row)))(guess)
    return Reference(means, cov, jnp.full(steps, guess is not None))
