"""Searches run to their end: from one start or several, in Python or inside a trace."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxrecon.studies import _search
from jaxrecon.studies._objective import Objective
from jaxrecon.studies._search import NEGLIGIBLE, Sample, Scalar, Search, Stop, Vector

_CLOSE = 12.0  # nats: a wide minimum this far above the best may still hold some of the posterior

Report = Callable[[int, str], None]


class Effort(NamedTuple):
    """How each search runs. A loss in `natural_units` is scaled as a log-likelihood is."""

    optimizer: optax.GradientTransformation | None
    max_evaluations: int
    tolerance: float
    natural_units: bool


class Outcome(NamedTuple):
    best: Sample
    stop: Any
    history: Any
    evaluations: Any
    runaway: Any  # flags the coordinates of an unbounded search
    others: tuple[np.ndarray, ...] = ()  # where other starts ended, if they came near the best


class Part(eqx.Module):
    """An objective as a function of some coordinates, with the others as they are in `base`."""

    objective: Objective
    base: Vector | np.ndarray
    moving: np.ndarray
    stretch: Any = 1.0  # the objective's coordinates for each unit of these

    def __call__(self, point: Float[Array, " m"]) -> Scalar:
        return self.objective(jnp.asarray(self.base).at[self.moving].set(self.stretch * point))

    def whole(self, point: Any) -> np.ndarray:
        filled = np.array(self.base)
        filled[self.moving] = self.stretch * np.asarray(point)
        return filled

    def evaluate(self, point: Any) -> tuple[Any, Any]:
        value, gradient = jax.device_get(self.objective.evaluate(self.whole(point)))
        return value, self.stretch * gradient[self.moving]


def steps(
    objective: Objective | Part,
    bounded: Bool[ArrayLike, " p"],
    start: Any,
    effort: Effort,
    record: float = np.inf,
) -> Iterator[Search]:
    """The search after each of its evaluations. It is hasty until it beats the `record` loss."""
    method, search = _begin(bounded, start, effort.optimizer, effort.max_evaluations)
    while int(search.stop) == Stop.RUNNING:
        search = _step(objective, method, search, effort, np.asarray(record, start.dtype))
        yield search


def from_each(
    objective: Objective,
    bounded: Bool[Array, " p"],
    starts: np.ndarray,
    effort: Effort,
    report: Report,
) -> Outcome:
    """The best of the searches from these starts. If the first start fails, that is the end."""
    ended: list[Search] = []
    best, done = None, 0
    for start in starts:
        record = np.inf if best is None else float(best.best.loss)
        for search in steps(objective, bounded, start, effort, record):
            least = min(record, float(search.best.loss))
            report(done + int(search.evaluations), f"loss {least:.8g}")
        search, done = jax.device_get(search), done + int(search.evaluations)
        ended.append(search)
        if best is None or _beats(search, record):
            best = search
        if not np.isfinite(best.best.loss):
            break
    assert best is not None
    close = [s for s in ended if s is not best and s.best.loss < best.best.loss + _CLOSE]
    unbounded = best.stop == Stop.UNBOUNDED
    return Outcome(
        best=best.best,
        stop=best.stop,
        history=np.concatenate([s.history[: s.evaluations] for s in ended]),
        evaluations=np.array(done),
        runaway=_search.runaway(best, bounded) if unbounded else np.zeros_like(bounded),
        others=tuple(np.asarray(s.best.point) for s in sorted(close, key=lambda s: s.best.loss)),
    )


def from_each_traced(
    objective: Objective, bounded: Bool[Array, " p"], starts: Float[Array, "n p"], effort: Effort
) -> Outcome:
    """`from_each` as one loop, which holds one copy of the loss. The history ends in NaN."""

    def run(start: Vector, record: Scalar) -> Search:
        method, search = _begin(bounded, start, effort.optimizer, effort.max_evaluations)
        return jax.lax.while_loop(
            lambda search: search.stop == Stop.RUNNING,
            lambda search: _step(objective, method, search, effort, record),
            search,
        )

    def attempt(found: Outcome, start: Vector) -> tuple[Outcome, None]:
        search = run(start, found.best.loss)
        better = (found.evaluations == 0) | _beats(search, found.best.loss)
        best, stop = _search.choose(better, (search.best, search.stop), (found.best, found.stop))
        history = jax.lax.dynamic_update_slice(found.history, search.history, [found.evaluations])
        evaluations = found.evaluations + search.evaluations
        return Outcome(best, stop, history, evaluations, found.runaway), None

    _, blank = _begin(bounded, starts[0], effort.optimizer, len(starts) * effort.max_evaluations)
    nothing = Outcome(blank.best, blank.stop, blank.history, blank.evaluations, bounded & False)
    return jax.lax.scan(attempt, nothing, starts)[0]


def _beats(search: Search, record: Any) -> Bool[Array, ""]:
    return search.best.loss < record - NEGLIGIBLE * search.unit


def _step(
    objective: Objective | Part, method: Any, search: Search, effort: Effort, record: Any
) -> Search:
    value, gradient = objective.evaluate(search.point)
    # The default search never calls the loss, and without it one compiled step serves any model.
    loss = None if effort.optimizer is None else objective
    tolerance = np.asarray(effort.tolerance, search.point.dtype)
    return _advance(method, search, value, gradient, tolerance, effort.natural_units, loss, record)


@eqx.filter_jit
def _advance(
    method: Any,
    search: Search,
    value: Scalar,
    gradient: Vector,
    tolerance: Any,
    natural_units: bool,
    loss: Any,
    record: Scalar,
) -> Search:
    hasty = natural_units & jnp.isfinite(record) & ~_beats(search, record)
    tolerance = jnp.where(hasty, jnp.maximum(tolerance, NEGLIGIBLE), tolerance)
    return _search.advance(method, search, value, gradient, tolerance, natural_units, loss)


@eqx.filter_jit
def _begin(
    bounded: Any, start: Vector, optimizer: Any, max_evaluations: int
) -> tuple[_search.QuasiNewton | _search.FromOptax, Search]:
    method = (
        _search.QuasiNewton(bounded) if optimizer is None else _search.FromOptax(bounded, optimizer)
    )
    return method, _search.begin(method, start, max_evaluations)
