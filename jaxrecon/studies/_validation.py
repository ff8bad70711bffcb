"""Train a network on some records while others choose the noise and say when to stop.

Tuned on one record together, a network learns that record's noise by heart, and the process noise
then falls to zero. Held-out records cannot be learnt that way, so the two are tuned in turns.

What the network still gets wrong is systematic, and a likelihood sees little of that. So a noise
that fell is raised again, until the held-out loss has risen by what errors in the weights cost:
half a nat for each (Akaike 1974), but no more than a small share of what the network gained.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrecon.model import Noise
from jaxrecon.studies._coordinates import Bounded
from jaxrecon.studies._descent import Effort, Outcome, Part, Report, steps
from jaxrecon.studies._objective import Objective
from jaxrecon.studies._parameters import Parameters
from jaxrecon.studies._search import NEGLIGIBLE, Sample, Stop

_MOST_TURNS = 12
_CHECK_EVERY, _PATIENCE = 5, 50  # in evaluations of the training loss
_SHARE_GIVEN_UP = 0.05  # assumed
_FALLEN = float(np.log(1.5))
_BISECTIONS = 8


def trained_arrays(parameters: Parameters) -> list[str]:
    """A network's weights, and the other values that are neither bounded nor part of a noise."""
    weights, of_noise = parameters.weights(), parameters.held_by(Noise)
    return [
        name
        for name, array in parameters.arrays.items()
        if name in weights or not (name in of_noise or getattr(array, "has_bounds", True))
    ]


def in_turns(
    training: Objective,
    held_out: Objective,
    bounded: Bool[Array, " p"],
    origin: np.ndarray,
    effort: Effort,
    report: Report,
) -> tuple[Outcome, list[str]]:
    """The outcome, and the arrays that are at no minimum of the held-out loss.

    The history holds the held-out loss as it stood at each evaluation of either loss.
    """
    for objective in (training, held_out):
        value, gradient = objective.evaluate(origin)
        if not (np.isfinite(value) and np.all(np.isfinite(gradient))):
            return _outcome(
                Sample(jnp.asarray(origin), value, gradient), Stop.FAILED, [float(value)]
            ), []
    parameters = training.parameters
    trained = trained_arrays(parameters)
    is_trained = parameters.flags(trained)
    turns = _Turns(training, held_out, np.asarray(bounded), effort, report, [float(value)])

    point = untrained = turns.choose(origin, ~is_trained)[0]
    first = loss = turns.score(point)
    stop = Stop.MAX_EVALUATIONS
    for _ in range(_MOST_TURNS):
        point, finished = turns.train(point, is_trained)
        point = turns.choose(point, ~is_trained)[0]
        before, loss = loss, turns.score(point)
        allowance = _SHARE_GIVEN_UP * max(first - loss, 0.0)
        if effort.natural_units:
            allowance = min(allowance, is_trained.sum() / 2)
        if before - loss <= max(allowance if finished else allowance / 10, effort.natural_units):
            stop = Stop.CONVERGED
            break

    noises = [n for n, a in parameters.arrays.items() if a.role in ("std", "cov", "matrix")]
    is_level = parameters.flags({*noises, *parameters.held_by(Noise)}) & turns.bounded
    fallen = is_level & (point < untrained - _FALLEN)
    if fallen.any():
        point = turns.retreat(point, np.where(fallen, untrained, point), loss + allowance)
    fixed = list(dict.fromkeys([*trained, *np.array(parameters.owners())[fallen].tolist()]))
    point, ending = turns.choose(point, ~parameters.flags(fixed), hasty=False)
    best = Sample(jnp.asarray(point), *held_out.evaluate(point))
    turns.note(float(best.loss))
    return _outcome(best, stop if ending == Stop.CONVERGED else ending, turns.history), fixed


@dataclass
class _Turns:
    training: Objective
    held_out: Objective
    bounded: np.ndarray
    effort: Effort
    report: Report
    history: list[float]

    def note(self, loss: float) -> None:
        self.history.append(loss)
        self.report(len(self.history), f"held-out loss {loss:.8g}")

    def score(self, point: np.ndarray) -> float:
        """The held-out loss without the priors, which have had their say in the searches."""
        loss = float(self.held_out.evaluate(point)[0])
        self.note(loss)
        return loss + float(self.held_out.log_priors(point))

    def choose(
        self, point: np.ndarray, moving: np.ndarray, hasty: bool = True
    ) -> tuple[np.ndarray, int]:
        """Minimise the held-out loss."""
        if not moving.any():
            return point, Stop.CONVERGED
        part, effort = Part(self.held_out, point, np.flatnonzero(moving)), self.effort
        tolerance = max(effort.tolerance, NEGLIGIBLE * (hasty and effort.natural_units))
        effort = effort._replace(optimizer=None, tolerance=tolerance)
        for search in steps(part, self.bounded[moving], point[moving], effort):
            self.note(float(search.best.loss))
        return part.whole(search.best.point), int(search.stop)

    def train(self, point: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, bool]:
        """The point with the best held-out loss as the training loss falls; and if it got there."""
        stretch = _evening(self.training.parameters)[moving].astype(point.dtype)
        part = Part(self.training, point, np.flatnonzero(moving), stretch)
        least, since = self.score(point), 0
        searching = steps(part, self.bounded[moving], point[moving] / stretch, self.effort)
        for count, search in enumerate(searching, 1):
            self.note(self.history[-1])
            if count % _CHECK_EVERY and int(search.stop) == Stop.RUNNING:
                continue
            candidate = part.whole(search.best.point)
            if (loss := self.score(candidate)) < least:
                point, least, since = candidate, loss, count
            if count - since >= _PATIENCE:
                return point, True
        return point, int(search.stop) != Stop.MAX_EVALUATIONS

    def retreat(self, near: np.ndarray, far: np.ndarray, ceiling: float) -> np.ndarray:
        """The furthest point towards `far` whose held-out loss is under the ceiling."""
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            near, far = (middle, far) if self.score(middle) <= ceiling else (near, middle)
        return near


def _evening(parameters: Parameters) -> np.ndarray:
    """What gives a layer's weights one size of step: the size of a random start means nothing."""
    weights, pieces = parameters.weights(), []
    for name, array in parameters.arrays.items():
        pieces.append(np.ones(array.size))
        if name in weights and isinstance(array, Bounded) and array.steps_by_start:
            sizes = np.abs(np.ravel(array.start))
            sizes = np.where(sizes == 0, 1.0, sizes)
            pieces[-1] = np.sqrt(np.mean(sizes**2)) / sizes
    return np.concatenate(pieces)


def _outcome(best: Sample, stop: int, history: list[float]) -> Outcome:
    figures = np.array(stop), np.array(history), np.array(len(history))
    return Outcome(best, *figures, np.zeros(len(best.point), bool))
